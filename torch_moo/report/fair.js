// Draws the front in DATA, and what the chosen point does to each group.
const DRIVERS_SHOWN = 6;
const COLUMNS_PER_TABLE = 5;
const share = (value) => (value === null ? "undefined" : value.toFixed(3));
const decimals = (value) => Math.min(Math.max(3 - Math.floor(Math.log10(Math.abs(value) || 1)), 0), 20);
const amount = (value) => value.toLocaleString("en", { maximumFractionDigits: decimals(value) });
const bare = DATA.isNumber ? amount : (value) => (100 * value).toFixed(1);
const written = (value) => (value === null ? "no rows" : bare(value) + (DATA.isNumber ? "" : "%"));
const interval = (low, high) => bare(low) + (DATA.isNumber ? " to " : "–") + bare(high);
const start = DATA.suggested ?? 0;
let chosen = addressed(DATA.rows.length) ?? start;

function nameOf(point) {
  const remark = DATA.rows[point].at(-1);
  return `Point ${point}` + (remark ? ` (${remark})` : "");
}

function drawFront() {
  const split = document.querySelector("#rows :checked").value;
  const column = (name) => DATA.columns[`${split}_${name}`];
  const defined = !column("gap").includes(null);
  const across = defined ? column("gap") : column("gap").map((_, point) => point);
  const ends = (name) => (split === "test" ? [column(`${name}_low`), column(`${name}_high`)] : []);
  const [gapEnds, metricEnds] = [defined ? ends("gap") : [], ends(DATA.metric)];
  const [baseline, heights] = [DATA.baseline[split], column(DATA.metric)];
  const title = defined ? "gap between the groups" : "point (the gap is undefined)";
  const finest = DATA.isNumber ? 0 : 0.001;
  const { x, y, left, right } = drawAxes(
    { values: [0, ...across, ...gapEnds.flat().filter(Number.isFinite)], title, finest: defined ? finest : 1, lowest: 0 },
    { values: [baseline, ...heights, ...metricEnds.flat()], title: DATA.metricText, finest },
  );
  line(left, y(baseline), right, y(baseline), "baseline");
  const classOf = (point) => (point ? (DATA.columns.nearly_constant[point] ? "constant" : "") : "anchor");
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
  if (worst !== undefined && isWorst) add(parent, "span", { class: "worst" }, worst ? " worst off" : " lowest");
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
  const title = ends[0] === null ? "" : `Percentiles 5, 25, 50, 75 and 95: ${ends.map(amount).join("; ")}`;
  const track = add(row, "span", { class: "track", role: "img", title });
  const place = (index) => (100 * (ends[index] - least)) / (most - least || 1);
  for (const [name, from, to] of title ? [["whisker", 0, 4], [`box ${kind}`, 1, 3], ["median", 2, 2]] : []) {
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
      for (const end of [least, most]) add(scale, "span", {}, amount(end));
    }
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
        some.forEach((measure, m) => addEstimate(table.rows[g + 1].cells[m + 1], measure, point, g));
      });
    }
  }
}

function describe() {
  const [, valMetric, valGap, testMetric, testGap, testRatio] = DATA.rows[chosen];
  byId("name").textContent = nameOf(chosen);
  byId("constant").hidden = !DATA.columns.nearly_constant[chosen];
  byId("figures").replaceChildren();
  addTable(byId("figures"), ["", "validation", "test (95% interval)"], [
    [DATA.metricText, valMetric, testMetric],
    ["gap", valGap, testGap],
    ["ratio", share(DATA.columns.val_ratio[chosen]), testRatio],
  ]);
  addRates(byId("groups"), ...rowsShown(), chosen);
  byId("command").textContent = `${DATA.command} --point ${chosen}`;
  byId("copy").textContent = "Copy";
}

function draw() {
  for (const part of [drawFront, drawGroups, drawDrivers, describe]) part();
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
byId("boxes").hidden = !DATA.isNumber;
byId("rows").addEventListener("change", drawFront);
offerCopy(byId("copy"), byId("command"));
addEventListener("resize", drawFront);
draw();
