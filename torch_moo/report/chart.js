// What both reports use to draw points and choose one. Users' text goes in as text only.
const MARGIN = { left: 62, right: 16, top: 14, bottom: 44 };
const byId = (id) => document.getElementById(id);
const plot = byId("plot");
let places = [];

function add(parent, tag, attributes = {}, text = "") {
  const child = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

function addTable(parent, header, rows, classes = []) {
  const table = add(parent, "table");
  [header, ...rows].forEach((cells, index) => {
    const row = add(table, "tr");
    cells.forEach((text, i) => add(row, index ? "td" : "th", { class: classes[i] ?? "" }, text));
  });
  return table;
}

// A linear map from the range of `values` onto pixels, with round ticks from `lowest` on.
function axis(values, start, end, { finest = 0, lowest = -Infinity }) {
  const least = values.reduce((a, b) => Math.min(a, b));
  const most = values.reduce((a, b) => Math.max(a, b));
  const pad = Math.max(0.06 * (most - least), finest) || Math.abs(most) / 10 || 1;
  const [low, high] = [least - pad, most + pad];
  const rough = Math.max(((high - low) * 56) / Math.abs(end - start), finest);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(Math.max(low, lowest) / step);
  const count = Math.min(Math.floor(high / step) - first + 1, 40);
  const ticks = Array.from({ length: count }, (_, i) => Number(((first + i) * step).toPrecision(9)));
  return Object.assign((v) => start + ((v - low) / (high - low)) * (end - start), { ticks });
}

const line = (x1, y1, x2, y2, name) => add(plot, "line", { x1, y1, x2, y2, class: name });

// Clears the plot, and draws two axes. All text stays in the margins, where no point can be.
function drawAxes(across, up) {
  const { width, height } = plot.getBoundingClientRect();
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const [x, y] = [axis(across.values, ...(across.falling ? [right, left] : [left, right]), across), axis(up.values, bottom, top, up)];
  const label = (x, y, anchor, text) => add(plot, "text", { x, y, "text-anchor": anchor }, text);
  const cut = (text, room) => (text.length * 7 > room ? `${text.slice(0, room / 7)}…` : text);
  plot.replaceChildren();
  plot.setAttribute("viewBox", `0 0 ${width} ${height}`); // So that it shrinks to fit on paper.
  for (const tick of x.ticks) {
    line(x(tick), top, x(tick), bottom, "grid");
    label(x(tick), bottom + 19, "middle", tick);
  }
  for (const tick of y.ticks) {
    line(left, y(tick), right, y(tick), "grid");
    label(left - 8, y(tick) + 4, "end", tick);
  }
  label((left + right) / 2, height - 5, "middle", cut(across.title, right - left));
  const side = label(-(top + bottom) / 2, 12, "middle", cut(up.title, bottom - top));
  side.setAttribute("transform", "rotate(-90)");
  return { x, y, left, right, top, bottom };
}

function drawPoints(positions, chosen, classOf, nameOf) {
  places = positions;
  const r = places.length > 150 ? 3 : 5;
  places.forEach(([cx, cy], point) => {
    const attributes = { cx, cy, r, class: `point ${classOf(point)}`, "data-point": point };
    add(add(plot, "circle", attributes), "title", {}, nameOf(point));
  });
  const [cx, cy] = places[chosen];
  add(plot, "circle", { cx, cy, r: 9, class: "mark" });
  [0, chosen].forEach(raise);
}

// Puts a point on top of the others, where it is the one that the tooltip names.
function raise(point) {
  const [circle, mark] = [plot.querySelector(`[data-point="${point}"]`), plot.querySelector(".mark")];
  if (circle.nextSibling !== mark) mark.before(circle);
}

// Points overlap, and a finger is wider than one.
function nearest(event) {
  const box = plot.getBoundingClientRect();
  const [x, y] = [event.clientX - box.left, event.clientY - box.top];
  const distances = places.map(([cx, cy]) => Math.hypot(cx - x, cy - y));
  return distances.indexOf(distances.reduce((a, b) => Math.min(a, b)));
}

// The point that the page's address names, if it names one.
function addressed(count) {
  const point = Number(/^#point=(\d+)$/.exec(location.hash)?.[1]);
  return point < count ? point : null;
}

function offerCopy(button, source) {
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(source);
    try {
      await navigator.clipboard.writeText(source.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Selected: now press Ctrl+C";
    }
  });
}

// Lets the mouse, the keys and the slider choose. `rightwards` is 1 if later points lie to the right.
function listen(count, choose, rightwards) {
  const slider = byId("slider");
  slider.max = count - 1;
  const move = (wanted) => {
    const point = Math.min(Math.max(wanted, 0), count - 1);
    choose(point);
    history.replaceState(null, "", `#point=${point}`);
  };
  addEventListener("hashchange", () => addressed(count) === null || move(addressed(count)));
  addEventListener("beforeprint", () => document.querySelector("details")?.setAttribute("open", ""));
  slider.addEventListener("input", () => move(slider.valueAsNumber));
  plot.addEventListener("mousemove", (event) => raise(nearest(event)));
  plot.addEventListener("click", (event) => move(Number(event.target.dataset.point ?? nearest(event))));
  plot.addEventListener("keydown", (event) => {
    const steps = { ArrowLeft: -rightwards, ArrowRight: rightwards, ArrowUp: -1, ArrowDown: 1 };
    const step = { ...steps, Home: -count, End: count }[event.key];
    if (!step) return;
    event.preventDefault();
    move(slider.valueAsNumber + step);
  });
  // The first cell of each row in the table of points becomes a button.
  for (const row of document.querySelectorAll("#points tbody tr")) {
    const cell = row.firstElementChild;
    const point = (row.dataset.point = Number(cell.textContent));
    cell.replaceChildren();
    add(cell, "button", { type: "button", "aria-label": `Choose point ${point}` }, point);
    row.addEventListener("click", () => move(point));
  }
  return move;
}

function showChoice(chosen) {
  byId("slider").value = chosen;
  for (const row of document.querySelectorAll("#points tbody tr")) {
    row.classList.toggle("selected", Number(row.dataset.point) === chosen);
  }
}
