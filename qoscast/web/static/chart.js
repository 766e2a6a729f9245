// A message sequence chart: a line for each switch, time downwards, and an arrow from each sending to its arrival.
// Rows follow the order of events, not their distance in time, which the left margin gives.

import { classes, html, rem, set, shorten, svg } from "./dom.js";
import { SIGNS } from "./scene.js";

function rowsOf(steps, unit) {
  const moments = steps.map((step, index) => ({ time: step.at_s, index, sent: true }));
  steps.forEach((step, index) => step.message?.arrived_s != null && moments.push({ time: step.message.arrived_s, index }));
  // An arrival comes before what it causes, which has the same time, but never before its own sending.
  const rank = ({ time, index, sent }) => (sent ? 1 : time > steps[index].at_s ? 0 : 2);
  moments.sort((a, b) => a.time - b.time || rank(a) - rank(b));
  const rows = steps.map(() => ({}));
  let y = 0;
  for (const { index, sent } of moments) {
    y += sent ? 1.6 * unit : 0.45 * unit;
    rows[index][sent ? "y" : "arrival"] = y;
  }
  return [rows, y + 2 * unit];
}

function arrow(step, from, to, { y, arrival }, unit) {
  const end = arrival === undefined ? { x: (from + to) / 2, y: y + 0.4 * unit } : { x: to, y: arrival };
  const degrees = (Math.atan2(end.y - y, end.x - from) * 180) / Math.PI;
  const tip = arrival === undefined ? { class: "shaft", d: "M-5 -5L5 5M5 -5L-5 5" } : { class: "tip", d: "M0 0l-11 -5v10z" };
  const name = svg("text", { class: "name", x: from + Math.sign(to - from) * 6, y: y - 0.5 * unit }, step.message.name);
  name.style.textAnchor = to > from ? "start" : "end";
  return [
    svg("path", { class: "shaft", d: `M${from} ${y}L${end.x} ${end.y}` }),
    svg("path", { ...tip, transform: `translate(${end.x} ${end.y}) rotate(${degrees})` }),
    name,
  ];
}

function box(text, x, y, tone, unit, least = 0) {
  const width = Math.max(least, unit * (0.48 * text.length + 0.9));
  const shape = { x: x - width / 2, y: y - 0.6 * unit, width, height: 1.2 * unit, rx: 0.3 * unit };
  return [svg("rect", { class: `box ${tone}`, ...shape }), svg("text", { x, y }, text)];
}

function mark(step, columns, row, unit) {
  const [x, peer, host] = [columns.get(step.switch), columns.get(step.peer), shorten(step.host ?? "", 10)];
  const tone = step.up ? "served" : "refused";
  const state = step.served_by ?? step.standing;
  switch (step.type) {
    case "message": return arrow(step, x, peer, row, unit);
    case "branch": return box(`${step.up ? "+" : "−"} ${shorten(step.peer, 8)}`, x, row.y, step.up ? "" : "waiting", unit);
    case "member": return box(`${SIGNS[state] ?? "−"} ${host}`, x, row.y, state, unit);
    case "link": return box(step.up ? "link is back" : "✕ link fails", (x + peer) / 2, row.y, tone, unit, Math.abs(x - peer));
    case "switch": return box(step.up ? "is back" : "✕ fails", x, row.y, tone, unit);
    case "channel": return box("is changed", columns.values().next().value, row.y, "source", unit);
    default: return box(`${host} ${step.type}s`, x, row.y, "source", unit);
  }
}

// Gives a function that shows how many steps are done.
export function drawChart(container, episode, onChoose) {
  const unit = rem();
  const speakers = (step) => (step.type === "branch" ? [step.switch] : [step.switch, step.peer]);
  const names = [...new Set(episode.steps.flatMap(speakers).filter((name) => name !== null))];
  const margin = 4.6 * unit;
  const pitch = Math.max(3.2 * unit, (container.clientWidth - margin - 1.5 * unit) / names.length);
  const columns = new Map(names.map((name, index) => [name, margin + pitch * (index + 0.5)]));
  const [rows, height] = rowsOf(episode.steps, unit);
  const width = margin + pitch * names.length;

  const heads = [...columns].flatMap(([name, x]) => {
    const label = shorten(name, Math.floor(pitch / (0.6 * unit)));
    const size = unit * Math.max(2.6, 0.55 * label.length + 0.6);
    const shape = { x: x - size / 2, y: 2, width: size, height: 1.5 * unit, rx: 0.75 * unit };
    return [svg("rect", shape), svg("text", { x, y: 2 + 0.75 * unit }, label, svg("title", {}, name))];
  });
  const groups = episode.steps.map((step, index) => {
    const { y } = rows[index];
    const band = svg("rect", { class: "row", y: y - 0.95 * unit, width, height: 1.6 * unit });
    const group = svg("g", {}, svg("title", {}, step.sentence ?? step.text), band, ...mark(step, columns, rows[index], unit));
    group.addEventListener("click", () => onChoose(index + 1));
    return group;
  });
  const times = episode.steps.map((step, index) =>
    svg("text", { x: margin - 0.3 * unit, y: rows[index].y }, `${(1000 * (step.at_s - episode.at_s)).toFixed(1)} ms`),
  );
  const lives = [...columns.values()].map((x) => svg("line", { class: "life", x1: x, x2: x, y2: height }));
  container.replaceChildren(
    svg("svg", { class: "heads", width, height: 1.5 * unit + 4 }, ...heads),
    html("div", {}, svg("svg", { width, height }, ...lives, ...groups), svg("svg", { class: "times", width: margin, height }, ...times)),
  );

  return (done) => {
    groups.forEach((group, index) => {
      const flags = { now: index === done - 1, ahead: index >= done };
      set(group, { class: classes(`step is-${episode.steps[index].type}`, flags) });
    });
    const x = columns.get(episode.steps[done - 1]?.switch) ?? 0;
    const inView = x > container.scrollLeft + margin && x < container.scrollLeft + container.clientWidth - pitch;
    const left = inView ? container.scrollLeft : x - container.clientWidth / 2;
    container.scrollTo({ top: (rows[done - 1]?.y ?? 0) - container.clientHeight / 2, left });
  };
}
