// The plot that is linked to the table, with axes of the reader's choice.

const BLUES = [[0, "#c6dbef"], [0.5, "#3f8fc5"], [1, "#08306b"]];

/** A chance is plotted and filtered in percent, as it is written. */
function plotted(column, { place }) {
  const { value } = column.cells[place];
  return value !== null && column.kind === "chance" ? 100 * value : value;
}

const axisTitle = (column) => (column.kind === "chance" ? `${column.label} (%)` : titled(column));
const numericColumns = () => page.columns.filter(isNumeric);

function fillChoices(select, chosen, none) {
  const options = numericColumns().map((column) => new Option(axisTitle(column), column.name));
  select.replaceChildren(...(none ? [new Option(none, "")] : []), ...options);
  select.value = chosen;
}

/** The aims or ranges of the run if it has some, and else its first figures. */
function chooseAxes() {
  const figures = numericColumns().filter((column) => column.group === "figures");
  const values = figures.filter((column) => column.kind === "number").map(({ name }) => name);
  const further = values.filter((name) => name !== "formation_energy");
  const names = [...new Set([...page.aims, ...further, ...values, ...figures.map(({ name }) => name), "rank"])];
  const [y, x = "rank"] = names.filter((name) => columnNamed(name) && isNumeric(columnNamed(name)));
  fillChoices(byId("x"), x);
  fillChoices(byId("y"), y);
  fillChoices(byId("colour"), columnNamed("p_stable") ? "p_stable" : "", "None");
}

/** `shown` are coloured, the others grey, and `ticked` ones have a ring. */
function drawPlot(shown, ticked) {
  const [x, y, colour] = ["x", "y", "colour"].map((id) => columnNamed(byId(id).value));
  const trace = (crystals, more) => ({
    type: "scatter", mode: "markers", hoverinfo: "skip",
    x: crystals.map((each) => plotted(x, each)), y: crystals.map((each) => plotted(y, each)), ...more,
  });
  const [isShown, inOrder] = [new Set(shown), shown.toSorted((a, b) => b.rank - a.rank)]; // the best on top
  const figure = (column, { place }) => forPlotly(`${column.label}: ${column.cells[place].text} ${column.unit}`);
  const marker = { size: 7, color: COLOURS[0], line: { color: "white", width: 0.5 } };
  if (colour) {
    const title = { text: forPlotly(axisTitle(colour)), side: "right", font: { size: 11 } };
    const colorbar = { thickness: 10, outlinewidth: 0, title };
    Object.assign(marker, { color: inOrder.map((each) => plotted(colour, each)), colorscale: BLUES, colorbar });
  }
  const traces = [
    trace(page.crystals.filter((each) => !isShown.has(each)), { marker: { size: 5, color: "#e3e7ec" } }),
    trace(inOrder, {
      marker, hoverinfo: "text", customdata: inOrder.map(({ place }) => place),
      text: inOrder.map((each) => `<b>#${each.rank} ${forPlotly(each.name)}</b><br>${figure(x, each)}<br>${figure(y, each)}`),
    }),
    trace([...ticked], { marker: { size: 14, symbol: "circle-open", color: COLOURS[1], line: { width: 2 } } }),
  ];
  const axis = (column) => ({
    title: { text: forPlotly(axisTitle(column)) }, gridcolor: "#eef1f4", zerolinecolor: "#aab3bd", automargin: true,
  });
  const layout = {
    xaxis: axis(x), yaxis: axis(y), font: FONT, showlegend: false, margin: { l: 56, r: 10, t: 26, b: 44 },
    hovermode: "closest", hoverlabel: { bgcolor: "white" }, uirevision: `${x.name} ${y.name}`, selectionrevision: performance.now(),
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "select", selections: [],
  };
  const modeBarButtons = [["select2d", "zoom2d", "resetScale2d", "toImage"]];
  return Plotly.react(byId("plot"), traces, layout, { responsive: true, displaylogo: false, showTips: false, modeBarButtons });
}

/** Show a crystal's label on the plot, or none. */
function pointOut(crystal) {
  const plot = byId("plot");
  const pointNumber = crystal ? plot.data[1].customdata.indexOf(crystal.place) : -1;
  const isDrawn = pointNumber >= 0 && plot.data[1].x[pointNumber] !== null && plot.data[1].y[pointNumber] !== null;
  if (isDrawn) Plotly.Fx.hover(plot, [{ curveNumber: 1, pointNumber }]);
  else Plotly.Fx.unhover(plot);
}
