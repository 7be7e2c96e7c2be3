// Fills the page, with the whole run first and the timeline on the first violation.

const witnessOf = (view) => view.operations.filter((operation) => operation.witness);

function showView(view) {
  const witness = witnessOf(view);
  const keys = report.views.length < report.keys ? ` The picker has ${report.views.length} of ${report.keys} keys.` : "";
  byId("coverage").textContent = `This page holds ${view.operations.length} of its ${view.total} operations.${keys}`;
  byId("witness").hidden = byId("show-witness").disabled = witness.length === 0;
  byId("show-witness").onclick = () => frame(witness);
  byId("detail").textContent = "Point at an operation to read it in full.";
  byId("reason").textContent = view.reason ?? "no order explains";
  showCycle(view.cycle);
  fillTable(byId("witness-table"), witness.map(fieldsOf));
  setOperations(view.operations);
  frame(witness.length > 0 ? witness : view.operations.slice(0, 100));
}

document.title = `${report.headline} · disco check`;
byId("verdict").textContent = byId("verdict").dataset.verdict = report.headline;
byId("extent").textContent = report.extent + (report.seed === null ? "" : `; seed ${report.seed}`);
for (const warning of report.warnings) addElement(byId("warnings"), "li", `Warning: ${warning}`);
fillTable(byId("facts"), report.facts);

byId("overview").hidden = report.overview === null;
if (report.overview !== null) showOverview(report.overview);

byId("plots").hidden = report.quartiles === null;
if (report.quartiles !== null) {
  drawGammaOverTime(byId("gamma-time"), 770);
  drawBoxPlot(byId("gamma-box"), 270);
}

byId("history").hidden = report.views.length === 0;
if (report.views.length > 0) {
  for (const view of report.views) {
    addElement(byId("picker"), "option", `${view.name}${witnessOf(view).length > 0 ? " — violation" : ""}`);
  }
  byId("picker").onchange = (event) => showView(report.views[event.target.selectedIndex]);
  byId("zoom-in").onclick = () => zoom(0.5);
  byId("zoom-out").onclick = () => zoom(2);
  byId("show-all").onclick = () => frame(timeline.operations);
  listenToTimeline();
  showView(report.views[0]);
}
