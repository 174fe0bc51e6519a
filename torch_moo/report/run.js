// Draws two objectives of the front in DATA against each other, and describes the chosen point.
const pickers = [byId("across"), byId("up")];
let chosen = addressed(DATA.values[0].length) ?? 0;

function draw() {
  const [across, up] = pickers.map(({ selectedIndex: index }) => ({
    values: DATA.values[index],
    title: DATA.labels[index],
  }));
  const { x, y } = drawAxes(across, up);
  const positions = across.values.map((value, point) => [x(value), y(up.values[point])]);
  drawPoints(positions, chosen, () => "", (point) => `Point ${point}`);
}

function choose(point) {
  chosen = point;
  draw();
  showChoice(chosen);
  byId("name").textContent = `Point ${chosen}`;
  byId("figures").replaceChildren();
  const rows = DATA.figures.map(([name, texts]) => [name, texts[chosen]]);
  addTable(byId("figures"), ["figure", "value"], rows);
  byId("usage").textContent = DATA.usage.replace("POINT", chosen);
  byId("copy").textContent = "Copy";
}

pickers.forEach((picker, place) => {
  DATA.labels.forEach((label) => add(picker, "option", {}, label));
  picker.selectedIndex = place;
  picker.addEventListener("change", draw);
});
byId("axes").hidden = DATA.labels.length === 2;
listen(DATA.values[0].length, choose, 1);
offerCopy(byId("copy"), byId("usage"));
addEventListener("resize", draw);
choose(chosen);
