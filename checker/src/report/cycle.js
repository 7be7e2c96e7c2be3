// The cycle of a witness: its operations in a row, and an arrow back from the last to the first.

const DRAWN_ARROWS = 8;

function showCycle(arrows) {
  byId("cycle").hidden = arrows.length === 0;
  fillTable(byId("cycle-table"), arrows.map((arrow) => [arrow.ends, arrow.dependency, arrow.meaning]));
  const [graph, pitch, radius, y] = [byId("cycle-graph"), 160, 22, 30];
  const x = (at) => radius + 4 + at * pitch;
  graph.replaceChildren();
  graph.toggleAttribute("hidden", arrows.length > DRAWN_ARROWS);
  if (arrows.length === 0 || arrows.length > DRAWN_ARROWS) return;
  const width = x(arrows.length - 1) + radius + 4;
  graph.setAttribute("viewBox", `0 0 ${width} 104`);
  graph.style.maxWidth = `${width}px`;
  const addLabel = (x, y, text) => addShape(graph, "text", { x, y, "text-anchor": "middle" }, text);
  arrows.forEach((arrow, at) => {
    addShape(graph, "circle", { cx: x(at), cy: y, r: radius });
    addLabel(x(at), y + 4, arrow.from);
    const isLast = at === arrows.length - 1;
    const d = isLast
      ? `M${x(at)} ${y + radius}V82H${x(0)}V${y + radius + 2}m-5 8l5 -8l5 8`
      : `M${x(at) + radius} ${y}H${x(at + 1) - radius - 2}m-8 -5l8 5l-8 5`;
    addShape(graph, "path", { d, class: "arrow" });
    addLabel(isLast ? width / 2 : x(at) + pitch / 2, isLast ? 98 : y - 8, arrow.dependency);
  });
}
