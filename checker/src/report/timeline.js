// The timeline: a lane for each client, over a span of time that can be moved and zoomed.

const GUTTER = 130;
const ROW = 22;
const CHARACTER = 6.6;
const timeline = { operations: [], lanes: [], rows: 0, from: 0, to: 1 };

const endOf = (operation) => operation.end ?? operation.start;
const timesOf = ({ start, end }) => `${formatTime(start)} to ${end === null ? "?" : formatTime(end)}`;
const fieldsOf = (operation) => [operation.place, operation.client, timesOf(operation), operation.text];
const shorten = (text, room) => (text.length <= room ? text : `${text.slice(0, room - 1)}…`);
const trackWidth = () => Math.max(byId("timeline").clientWidth - GUTTER, 100);

// Clients in the witness come first. One with several operations in flight gets several rows.
function setOperations(operations) {
  const lanes = [...Map.groupBy(operations, (operation) => operation.client)];
  const inWitness = ([, own]) => own.some((operation) => operation.witness);
  lanes.sort((a, b) => inWitness(b) - inWitness(a) || a[0].localeCompare(b[0], "en", { numeric: true }));
  Object.assign(timeline, { operations, lanes: [], rows: 0 });
  for (const [client, own] of lanes) {
    const busyUntil = [];
    for (const operation of own) {
      const free = busyUntil.findIndex((time) => time <= operation.start);
      const row = free < 0 ? busyUntil.length : free;
      busyUntil[row] = endOf(operation);
      operation.row = timeline.rows + row;
    }
    timeline.lanes.push([client, timeline.rows]);
    timeline.rows += busyUntil.length;
  }
  byId("lanes").scrollTop = 0;
}

function frame(operations) {
  const from = Math.min(...operations.map((operation) => operation.start));
  const to = Math.max(...operations.map(endOf));
  const margin = Math.max((to - from) * 0.08, 1);
  showSpan(from - margin, to + margin);
}

function zoom(factor, share = 0.5) {
  const span = timeline.to - timeline.from;
  const next = Math.min(Math.max(span * factor, 4), Math.max(report.duration * 4, span, 100));
  const from = timeline.from + (span - next) * share;
  showSpan(from, from + next);
}

function pan(share) {
  const shift = (timeline.to - timeline.from) * share;
  showSpan(timeline.from + shift, timeline.to + shift);
}

function showSpan(from, to) {
  Object.assign(timeline, { from, to });
  const [axis, lanes, width, height] = [byId("axis"), byId("timeline"), trackWidth(), timeline.rows * ROW + 2];
  const x = (time) => GUTTER + ((time - from) / (to - from)) * width;
  axis.replaceChildren();
  lanes.replaceChildren();
  lanes.style.height = `${height}px`;
  addFaults(lanes, x, from, to, 0, height);
  let labelledUntil = 0;
  for (const [fault, left] of addFaults(axis, x, from, to, 0, 18)) {
    if (left < labelledUntil) continue;
    addShape(axis, "text", { x: left + 3, y: 13 }, fault.name);
    labelledUntil = left + fault.name.length * CHARACTER + 6;
  }
  for (const [time, label] of ticks(from, to, width / 130)) {
    addShape(axis, "text", { class: "tick", x: x(time), y: 33, "text-anchor": "middle" }, label);
    addShape(lanes, "line", { x1: x(time), x2: x(time), y1: 0, y2: height });
  }
  for (const [client, row] of timeline.lanes) {
    addShape(lanes, "text", { x: 0, y: row * ROW + 16 }, shorten(client, 18));
    addShape(lanes, "line", { x1: 0, x2: GUTTER + width, y1: row * ROW, y2: row * ROW });
  }
  for (const operation of timeline.operations) {
    if (operation.start <= to && endOf(operation) >= from) drawOperation(lanes, operation, x);
  }
}

function drawOperation(lanes, operation, x) {
  const left = x(Math.max(operation.start, timeline.from));
  const width = Math.max(x(Math.min(endOf(operation), timeline.to)) - left, operation.witness ? 6 : 2);
  const classes = `operation ${operation.kind}${operation.witness ? " witness" : ""}`;
  const y = operation.row * ROW + 3;
  const bar = addShape(lanes, "rect", { class: classes, x: left, y, width, height: ROW - 5, rx: 3 });
  bar.onpointerenter = () => (byId("detail").textContent = fieldsOf(operation).join("  ·  "));
  const room = Math.floor((width - 6) / CHARACTER);
  if (room >= 4) addShape(lanes, "text", { x: left + 4, y: y + 13 }, shorten(operation.text, room));
}

function listenToTimeline() {
  const lanes = byId("timeline");
  const keys = { "+": () => zoom(0.5), "=": () => zoom(0.5), "-": () => zoom(2) };
  Object.assign(keys, { ArrowLeft: () => pan(-0.2), ArrowRight: () => pan(0.2) });
  lanes.onkeydown = (event) => keys[event.key]?.();
  lanes.onpointerdown = (event) => lanes.setPointerCapture(event.pointerId);
  lanes.onpointermove = (event) => lanes.hasPointerCapture(event.pointerId) && pan(-event.movementX / trackWidth());
  const onWheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(1.003 ** event.deltaY, (event.clientX - lanes.getBoundingClientRect().left - GUTTER) / trackWidth());
  };
  lanes.addEventListener("wheel", onWheel, { passive: false });
  window.onresize = () => pan(0);
}
