// Draws the front in DATA, and what the chosen point does to each group.
const DRIVERS_SHOWN = 6;
const COLUMNS_PER_TABLE = 5;
const DASHES = ["none", "7 3", "2 3"];
const share = (value) => (value === null ? "undefined" : value.toFixed(3));
const decimals = (value) => Math.min(Math.max(3 - Math.floor(Math.log10(Math.abs(value) || 1)), 0), 20);
const amount = (value) => value.toLocaleString("en", { maximumFractionDigits: decimals(value) });
const bare = DATA.isNumber ? amount : (value) => (100 * value).toFixed(1);
const written = (value) => (value === null ? "too few rows" : bare(value) + (DATA.isNumber ? "" : "%"));
const interval = (low, high) => bare(low) + (DATA.isNumber ? " to " : "–") + bare(high);
const start = DATA.suggested ?? 0;
const bound = DATA.bound;
let chosen = addressed(DATA.rows.length) ?? start;

function nameOf(point) {
  const remark = DATA.rows[point].at(-1);
  return `Point ${point}` + (remark ? ` (${remark})` : "");
}

function drawFront() {
  const split = document.querySelector("#rows :checked").value;
  const column = (name) => DATA.columns[`${split}_${name}`];
  // Under a bound on the ratio, that is what runs across, so that the bound can be drawn.
  const of = bound?.of === "ratio" && column("ratio").some(Number.isFinite) ? "ratio" : "gap";
  const defined = of === "ratio" || !column(of).includes(null);
  const across = column(of).map((value, point) => (defined ? (value ?? 0) : point));
  const ends = (name) => (split === "test" ? [column(`${name}_low`), column(`${name}_high`)] : []);
  const [gapEnds, metricEnds] = [defined ? ends(of) : [], ends(DATA.metric)];
  const [baseline, heights] = [DATA.baseline[split], column(DATA.metric)];
  const title = defined ? `${of} between the groups` : "point (the gap is undefined)";
  const limit = defined && bound?.of === of ? [bound.value] : [];
  const values = [Number(of === "ratio"), ...limit, ...across, ...gapEnds.flat().filter(Number.isFinite)];
  const finest = DATA.isNumber ? 0 : 0.001;
  const { x, y, left, right, top, bottom } = drawAxes(
    { values, title, finest: defined ? finest : 1, lowest: 0, falling: of === "ratio" },
    { values: [baseline, ...heights, ...metricEnds.flat()], title: DATA.metricText, finest },
  );
  line(left, y(baseline), right, y(baseline), "baseline");
  for (const value of limit) line(x(value), top, x(value), bottom, "bound");
  const kind = (point) => (point ? (DATA.columns.nearly_constant[point] ? "constant" : "") : "anchor");
  const classOf = (point) => kind(point) + (bound ? (bound.met[point] ? " met" : " unmet") : "");
  drawPoints(across.map((value, point) => [x(value), y(heights[point])]), chosen, classOf, nameOf);
  const [cx, cy] = places[chosen];
  if (Number.isFinite(gapEnds[1]?.[chosen])) line(x(gapEnds[0][chosen]), cy, x(gapEnds[1][chosen]), cy, "mark");
  if (metricEnds.length) line(cx, y(metricEnds[0][chosen]), cx, y(metricEnds[1][chosen]), "mark");
}

// The models that the bars compare: a class for the look, a name, and the point.
function compared() {
  const before = ["before", `before: ${DATA.firstName} (point 0)`, 0];
  const which = chosen === DATA.suggested ? `the ${DATA.role} model (point ${chosen})` : `point ${chosen}`;
  return chosen ? [before, ["after", `after: ${which}`, chosen]] : [before];
}

// Alone, an existing model is shown on all rows. Beside a repair, both are shown on the test rows.
const rowsShown = () => (DATA.audit && !chosen ? [DATA.audit, "all rows"] : [DATA.attributes, "test rows"]);

function drawLegend(id, series) {
  byId(id).replaceChildren();
  for (const [kind, name] of series) {
    const item = add(byId(id), "li");
    add(item, "span", { class: `key ${kind}` });
    item.append(name);
  }
}

// Writes one group's figure, what it rests on, and a mark if no group does worse.
function addEstimate(parent, { value, low, high, rows, worst }, point, group) {
  const figure = value[point][group];
  add(parent, "span", { class: "value" }, written(figure));
  if (figure === null) return;
  const known = value[point].filter((other) => other !== null).map((other) => other * (worst || -1));
  const isWorst = figure * (worst || -1) === Math.max(...known) && Math.min(...known) < Math.max(...known);
  if (worst !== undefined && isWorst) add(parent, "span", { class: worst ? "worst" : "lowest" }, worst ? " worst off" : " lowest");
  const count = rows[point][group];
  const size = `${count.toLocaleString("en")} row${count === 1 ? "" : "s"}`;
  add(parent, "span", { class: "basis" }, ` ${interval(low[point][group], high[point][group])}, ${size}`);
}

// `sets` has, for each label, its bars: a class, a value, and a function that writes the text.
function addBars(parent, sets, draw) {
  const chart = add(parent, "div", { class: "bars" });
  for (const [label, bars] of sets) {
    add(chart, "div", { class: "label" }, label);
    const box = add(chart, "div");
    for (const [kind, value, write] of bars) {
      const row = add(box, "div", { class: "row" });
      add(row, "span", { class: "unseen" }, `${kind} `);
      draw(row, kind, value);
      write(add(row, "span"));
    }
  }
  return chart;
}

const barsUpTo = (full) => (row, kind, value) =>
  add(row, "span", { class: `bar ${kind}`, style: `--share: ${(value ?? 0) / full}` });

// Each is drawn from five percentiles.
const boxesWithin = (least, most) => (row, kind, ends) => {
  const title = `Percentiles 5, 25, 50, 75 and 95: ${ends.map(written).join("; ")}`;
  const track = add(row, "span", { class: "track", role: "img", title });
  const place = (index) => (100 * (ends[index] - least)) / (most - least || 1);
  for (const [name, from, to] of [["whisker", 0, 4], [`box ${kind}`, 1, 3], ["median", 2, 2]]) {
    if (ends[from] === null) continue;
    add(track, "span", { class: name, style: `left: ${place(from)}%; width: ${place(to) - place(from)}%` });
  }
};

function drawGroups() {
  const [models, [attributes, rows]] = [compared(), rowsShown()];
  drawLegend("bars-legend", [["actual", "what really happened"], ...models]);
  byId("bars").replaceChildren();
  for (const { name, groups, measures } of attributes) {
    for (const measure of measures.filter((m) => m.compared || m.actual)) {
      add(byId("bars"), "h3", {}, `${measure.title}, by ${name}, on ${rows}`);
      const series = models.map(([kind, , point]) => [kind, measure, point]);
      if (measure.actual) series.unshift(["actual", measure.actual, 0]);
      const shown = measure.spread ? "spread" : "value";
      const bar = ([kind, of, point], g) => [kind, of[shown][point][g], (to) => addEstimate(to, of, point, g)];
      const sets = groups.map((group, g) => [group, series.map((one) => bar(one, g))]);
      const values = [measure[shown], measure.actual?.[shown] ?? []].flat(3).filter((v) => v !== null);
      const [least, most] = [Math.min, Math.max].map((end) => values.reduce((a, b) => end(a, b), values[0]));
      const chart = addBars(byId("bars"), sets, measure.spread ? boxesWithin(least, most) : barsUpTo(most || 1));
      if (!measure.spread) continue;
      add(chart, "div");
      const scale = add(add(chart, "div"), "div", { class: "scale basis" });
      for (const end of values.length ? [least, most] : []) add(scale, "span", {}, amount(end));
    }
  }
}

// What a gap between distributions compares: each group's share of predictions up to each value.
function drawCurves() {
  const [models, [attributes, rows]] = [compared(), rowsShown()];
  byId("curves").replaceChildren();
  for (const { name, groups, gap, curves } of attributes.filter((attribute) => attribute.curves)) {
    add(byId("curves"), "h3", {}, `Share of predictions up to each value, by ${name}, on ${rows}`);
    const look = (g) => `stroke: hsl(${(210 + 137.5 * g) % 360} 65% 48%); stroke-dasharray: ${DASHES[g % DASHES.length]}`;
    const svg = (parent, attributes) => {
      const child = parent.appendChild(document.createElementNS(plot.namespaceURI, "svg"));
      for (const [key, value] of Object.entries(attributes)) child.setAttribute(key, value);
      return child;
    };
    const shown = groups.map((_, g) => g).filter((g) => curves.shares[0][0][g] !== null);
    const legend = add(byId("curves"), "ul", { class: "legend" });
    for (const g of shown) {
      const item = add(legend, "li");
      add(svg(item, { width: 30, height: 10 }), "polyline", { points: "0,5 24,5", style: look(g) });
      item.append(groups[g]);
    }
    const levels = models.flatMap(([, , point]) => curves.levels[point]);
    const x = axis(levels, 36, 330, {});
    const y = (share) => 130 - 120 * share;
    for (const [, title, point] of models) {
      const figure = add(byId("curves"), "figure");
      add(figure, "figcaption", {}, `${title}: gap ${gap[point]}`);
      const chart = svg(figure, { viewBox: "0 0 340 152", role: "img", "aria-label": title });
      for (const share of [0, 0.5, 1]) {
        add(chart, "line", { x1: 36, x2: 330, y1: y(share), y2: y(share), class: "grid" });
        add(chart, "text", { x: 30, y: y(share) + 4, "text-anchor": "end" }, share);
      }
      for (const tick of x.ticks) add(chart, "text", { x: x(tick), y: 147, "text-anchor": "middle" }, amount(tick));
      const steps = curves.levels[point].map((level, s) => [x(level), shown.map((g) => y(curves.shares[point][s][g]))]);
      shown.forEach((g, i) => add(chart, "polyline", { points: steps.map(([at, ys]) => [at, ys[i]]).join(" "), style: look(g) }));
      const width = ([, ys]) => Math.max(...ys) - Math.min(...ys);
      const [at, ys] = steps.reduce((a, b) => (width(b) > width(a) ? b : a));
      if (ys.length) add(chart, "line", { x1: at, x2: at, y1: Math.min(...ys), y2: Math.max(...ys), class: "widest" });
    }
    add(byId("curves"), "p", { class: "muted" }, "The gap is the widest upright distance between two curves, which is marked.");
  }
}

function drawDrivers() {
  const models = compared().slice(DATA.audit ? 1 : 0);
  drawLegend("drivers-legend", models);
  byId("drivers").replaceChildren();
  if (!models.length) return;
  const most = ([, shares]) => Math.max(...models.map(([, , point]) => shares[point]));
  const top = DATA.drivers.filter(most).sort((a, b) => most(b) - most(a)).slice(0, DRIVERS_SHOWN);
  if (!top.length) return add(byId("drivers"), "p", {}, "No column changes a prediction.");
  const bar = (kind, value) => [kind, value, (to) => add(to, "span", { class: "value" }, written(value))];
  const bars = (shares) => models.map(([kind, , point]) => bar(kind, shares[point]));
  addBars(byId("drivers"), top.map(([name, shares]) => [name, bars(shares)]), barsUpTo(most(top[0])));
}

function addRates(parent, attributes, rows, point) {
  parent.replaceChildren();
  for (const { name, groups, gap, measures } of attributes) {
    const title = `Point ${point} by ${name}, on ${rows}: gap ${gap[point]}`;
    add(parent, "h3", {}, title);
    const box = add(parent, "div", { class: "scroll", tabindex: 0, role: "group", "aria-label": title });
    for (let first = 0; first < measures.length; first += COLUMNS_PER_TABLE) {
      const some = measures.slice(first, first + COLUMNS_PER_TABLE);
      const classes = ["", ...some.map((measure) => (measure.compared ? "compared" : ""))];
      const blank = groups.map((group) => [group, ...some.map(() => "")]);
      const table = addTable(box, ["group", ...some.map((measure) => measure.heading)], blank, classes);
      groups.forEach((_, g) => {
        some.forEach((measure, m) => {
          const cell = table.rows[g + 1].cells[m + 1];
          cell.dataset.heading = measure.heading; // On a phone, it stands above the figure.
          addEstimate(cell, measure, point, g);
        });
      });
    }
  }
}

function describe() {
  const [, valMetric, valGap, testMetric, testGap, testRatio] = DATA.rows[chosen];
  byId("name").textContent = nameOf(chosen);
  byId("unmet").hidden = !bound || bound.met[chosen];
  byId("constant").hidden = !DATA.columns.nearly_constant[chosen];
  byId("figures").replaceChildren();
  addTable(byId("figures"), ["", "validation", "test (95% interval)"], [
    [DATA.metricText, valMetric, testMetric],
    ["gap", valGap, testGap],
    ["ratio", share(DATA.columns.val_ratio[chosen]), testRatio],
  ]);
  addRates(byId("groups"), ...rowsShown(), chosen);
  byId("command").textContent = DATA.commands[chosen];
  byId("copy").textContent = "Copy";
}

function draw() {
  for (const part of [drawFront, drawCurves, drawGroups, drawDrivers, describe]) part();
  showChoice(chosen);
}

function choose(point) {
  // The charts above can change in height, which must not move the plot from under the pointer.
  const top = plot.getBoundingClientRect().top;
  chosen = point;
  draw();
  scrollBy(0, plot.getBoundingClientRect().top - top);
}

const move = listen(DATA.rows.length, choose, -1);
byId("suggest").addEventListener("click", () => move(start));
byId("suggest").hidden = DATA.suggested === null;
byId("audit").hidden = byId("opaque").hidden = !DATA.audit;
if (DATA.audit) addRates(byId("audit-groups"), DATA.audit, "all rows", 0);
for (const part of document.querySelectorAll(".bounded")) part.hidden = !bound;
if (bound) byId("bound-text").textContent = `the bound: ${bound.text}`;
if (bound) byId("unmet").textContent = `This point is not shown to have ${bound.text}.`;
byId("margin").hidden = !DATA.confidence;
byId("boxes").hidden = !DATA.isNumber;
byId("rows").addEventListener("change", drawFront);
offerCopy(byId("copy"), byId("command"));
addEventListener("resize", drawFront);
draw();
