// Starts the page.

function startShortList() {
  const rows = [...byId("short-list").tBodies[0].rows];
  const listed = rows.map((row) => page.crystals[row.dataset.place]);
  rows.forEach((row, n) => {
    const name = row.querySelector("button.name");
    name.prepend(thumbnail(listed[n].structure));
    name.onclick = () => openCards([listed[n]], page.crystals);
  });
  if (byId("chosen")) showIn(byId("chosen"), ...listed.map(cardOf));
}

/** The run's cautions are folded on a screen, and must not be lost on paper. */
function unfoldForPrint() {
  if (byId("cautions")) byId("cautions").open = true;
}

async function main() {
  await readData();
  const dialog = byId("cards");
  byId("close-cards").onclick = () => dialog.close();
  dialog.onclick = (event) => event.target === dialog && dialog.close();
  addEventListener("beforeprint", unfoldForPrint);
  startShortList();
  await startExplorer();
  document.body.dataset.ready = "true";
}

main();
