// The table of all the page's crystals: its filters, its order, its pages and its selection.

const PAGE_SIZE = 25;
const MOST_COMPARED = 3;
const PLOT_DELAY = 150; // ms after the last key, so that typing never waits for the plot
const collator = new Intl.Collator("en", { numeric: true });
const explorer = { shown: [], ticked: new Set(), sortedBy: "rank", sign: 1, start: 0, timer: null };

const tableColumns = () => page.columns.filter((column) => column.place !== "card");
const selection = () => (explorer.ticked.size ? [...explorer.ticked].sort((a, b) => a.rank - b.rank) : explorer.shown);
const folded = (text) => text.normalize("NFKC").toLowerCase(); // which makes digits of subscripts

/** Each element's share of the atoms, or null if the text is no plain formula. */
function compositionOf(text) {
  if (!/^([A-Z][a-z]?[\d.]*)+$/.test(text)) return null;
  const counts = new Map();
  for (const [, symbol, n] of text.matchAll(/([A-Z][a-z]?)([\d.]*)/g)) counts.set(symbol, (counts.get(symbol) ?? 0) + Number(n || 1));
  const total = [...counts.values()].reduce((a, b) => a + b);
  return new Map([...counts].map(([symbol, n]) => [symbol, n / total]));
}

const isSameComposition = (a, b) => a.size === b.size && [...a].every(([symbol, share]) => Math.abs(share - b.get(symbol)) < 1e-6);

function searchFilter() {
  const words = byId("search").value.normalize("NFKC").split(/\s+/).filter(Boolean);
  const tests = words.map((word) => {
    const [text, composition] = [folded(word), compositionOf(word)];
    const hasFormula = (crystal) => isSameComposition(composition, crystal.composition);
    // Where the page has TiO2, a search for it should not find LiTiO2 too.
    return composition && page.crystals.some(hasFormula) ? hasFormula : (crystal) => crystal.words.includes(text);
  });
  return (crystal) => tests.every((test) => test(crystal));
}

function elementFilter() {
  const [wanted, unwanted] = ["with", "without"].map((id) => (
    (byId(id).value.match(/[A-Za-z][a-z]*/g) ?? []).map((word) => word[0].toUpperCase() + word.slice(1))
  ));
  const absent = [...wanted, ...unwanted].filter((symbol) => !page.crystals.some((each) => each.composition.has(symbol)));
  byId("unknown-elements").textContent = absent.length ? `No crystal on this page contains ${absent.join(" or ")}.` : "";
  return ({ composition }) => wanted.every((symbol) => composition.has(symbol)) && !unwanted.some((symbol) => composition.has(symbol));
}

function rangeFilter(row) {
  const column = columnNamed(row.querySelector("select").value);
  const [low, high] = [...row.querySelectorAll("input")].map((input) => input.valueAsNumber);
  if (Number.isNaN(low) && Number.isNaN(high)) return () => true;
  return (crystal) => {
    const value = plotted(column, crystal);
    return value !== null && !(value < low) && !(value > high);
  };
}

function addRange(name) {
  const select = make("select", { ariaLabel: "Filter by" });
  fillChoices(select, name);
  const ends = ["From", "To"].map((end) => make("input", { type: "number", step: "any", placeholder: end, ariaLabel: end }));
  const row = make("div", { className: "range" }, select, ends, button("×", () => {
    row.remove();
    byId("add-range").focus();
    applyFilters();
  }, { ariaLabel: "Remove this range" }));
  byId("ranges").append(row);
  return row;
}

/** Turn a box on the plot into two ranges, which the reader can then edit or remove. */
function keepBox(box) {
  for (const axis of ["x", "y"]) {
    const { value: name } = byId(axis);
    const row = [...byId("ranges").children].find((each) => each.querySelector("select").value === name) ?? addRange(name);
    const [low, high] = box[axis].toSorted((a, b) => a - b);
    const decimals = Math.min(12, Math.max(0, 2 - Math.floor(Math.log10(high - low))));
    row.querySelectorAll("input").forEach((input, n) => { input.value = [low, high][n].toFixed(decimals); });
  }
  applyFilters();
}

function applyFilters() {
  const filters = [searchFilter(), elementFilter(), ...[...byId("ranges").children].map(rangeFilter)];
  explorer.shown = page.crystals.filter((crystal) => filters.every((keeps) => keeps(crystal)));
  sortRows();
  updateSelection();
}

/** Empty cells go last, and ties go by rank. */
function sortRows() {
  const { cells } = columnNamed(explorer.sortedBy);
  explorer.shown.sort((first, second) => {
    const [a, b] = [cells[first.place].value, cells[second.place].value];
    if (a === null || b === null) return (a === null) - (b === null) || first.rank - second.rank;
    return explorer.sign * (typeof a === "number" ? a - b : collator.compare(a, b)) || first.rank - second.rank;
  });
  for (const heading of byId("table").querySelectorAll("th[data-name]")) {
    heading.ariaSort = heading.dataset.name === explorer.sortedBy ? (explorer.sign > 0 ? "ascending" : "descending") : null;
  }
  showRows(0);
}

function showRows(start) {
  const { shown } = explorer;
  const rows = shown.slice(start, start + PAGE_SIZE);
  explorer.start = start;
  byId("table").tBodies[0].replaceChildren(...rows.map(tableRow));
  byId("pager").hidden = shown.length <= PAGE_SIZE;
  byId("page").textContent = `Rows ${start + 1} to ${start + rows.length} of ${shown.length.toLocaleString("en")}`;
  byId("previous-page").ariaDisabled = String(start === 0);
  byId("next-page").ariaDisabled = String(start + PAGE_SIZE >= shown.length);
}

function tableRow(crystal) {
  const tick = make("input", { type: "checkbox", checked: explorer.ticked.has(crystal), ariaLabel: `Tick rank ${crystal.rank}, ${crystal.name}` });
  tick.onchange = () => {
    explorer.ticked[tick.checked ? "add" : "delete"](crystal);
    updateSelection();
  };
  const cells = tableColumns().map((column) => {
    const content = column.name !== "formula" ? cellContent(column, column.cells[crystal.place]) : [
      button(crystal.name, () => openCards([crystal], explorer.shown), { className: "name" }),
      crystal.cautions.length && make("span", { className: "flag", title: crystal.cautions.join("\n") }, ` ${counted(crystal.cautions.length, "caution")}`),
      Object.assign(small(crystal.id, "id") || make("small"), { title: crystal.id }),
    ];
    const cell = make("td", { className: column.kind }, content);
    cell.dataset.name = column.name;
    return cell;
  });
  const [enter, leave] = [() => pointOut(crystal), () => pointOut(null)];
  return make("tr", { onmouseenter: enter, onmouseleave: leave }, make("td", {}, tick), cells);
}

function updateSelection() {
  const { shown, ticked } = explorer;
  const matching = `${shown.length.toLocaleString("en")} of ${counted(page.crystals.length, "crystal")} shown.`;
  byId("count").textContent = `${matching} ${ticked.size ? `${ticked.size} ticked.` : "Tick two or three to compare them."}`;
  byId("compare").disabled = ticked.size < 2 || ticked.size > MOST_COMPARED;
  byId("untick").hidden = !ticked.size;
  for (const [id, kind] of [["save-csv", "CSV"], ["save-cifs", "CIFs"]]) {
    const n = selection().length;
    Object.assign(byId(id), { disabled: !n, textContent: `Download ${kind} (${n.toLocaleString("en")})` });
  }
  clearTimeout(explorer.timer);
  explorer.timer = setTimeout(() => drawPlot(shown, ticked), PLOT_DELAY);
}

function tableHeading(column) {
  const heading = make("th", { scope: "col", className: column.kind, title: column.meaning }, button(column.label, () => {
    explorer.sign = explorer.sortedBy === column.name ? -explorer.sign : 1;
    explorer.sortedBy = column.name;
    sortRows();
  }), small(column.unit));
  heading.dataset.name = column.name;
  return heading;
}

async function startExplorer() {
  const searched = page.columns.filter((column) => !isNumeric(column) && column.name !== "decomposition");
  for (const crystal of page.crystals) {
    crystal.composition = compositionOf(crystal.formula) ?? new Map();
    crystal.words = folded(searched.map(({ cells }) => `${cells[crystal.place].text}\n${cells[crystal.place].detail}`).join("\n"));
  }
  byId("table").tHead.append(make("tr", {}, make("th", { scope: "col", ariaLabel: "Ticked" }), tableColumns().map(tableHeading)));
  chooseAxes();
  addRange(byId("y").value);
  Object.assign(byId("filters"), {
    oninput: applyFilters,
    onsubmit: (event) => event.preventDefault(),
    onreset: () => setTimeout(() => { // the fields are emptied after this event
      byId("ranges").replaceChildren();
      addRange(byId("y").value);
      applyFilters();
    }),
  });
  for (const id of ["x", "y", "colour"]) byId(id).onchange = () => drawPlot(explorer.shown, explorer.ticked);
  const turnPage = (step) => (event) => event.target.ariaDisabled === "true" || showRows(explorer.start + step);
  const actions = {
    "add-range": () => addRange(byId("x").value).querySelector("select").focus(),
    "previous-page": turnPage(-PAGE_SIZE),
    "next-page": turnPage(PAGE_SIZE),
    "compare": () => openCards(selection()),
    "save-csv": () => saveCsv(selection()),
    "save-cifs": () => saveCifs(selection()),
    "untick": () => {
      explorer.ticked.clear();
      showRows(explorer.start);
      updateSelection();
      byId("save-csv").focus();
    },
  };
  for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
  applyFilters();
  clearTimeout(explorer.timer);
  const plot = await drawPlot(explorer.shown, explorer.ticked);
  plot.on("plotly_click", ({ points }) => openCards([page.crystals[points[0].customdata]], explorer.shown));
  plot.on("plotly_selected", (event) => event?.range?.x && keepBox(event.range));
}
