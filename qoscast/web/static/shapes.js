// The links, switches and hosts on the map. Each can be placed, and painted for a scene.

import { classes, plain, set, shorten, svg, write } from "./dom.js";
import { SIGNS } from "./scene.js";

const LETTER_WIDTH = 0.62;

const part = (kind, name, ...children) =>
  svg("g", { role: "button", tabindex: 0, "data-kind": kind, "data-name": name }, ...children);

const cross = (size) => `M${-size} ${-size}L${size} ${size}M${size} ${-size}L${-size} ${size}`;

const moveTo = ({ x, y }) => `translate(${x} ${y})`;

const pill = (rect, width, height) => set(rect, { x: -width / 2, y: -height / 2, width, height, rx: height / 2 });

export class LinkShape {
  constructor(link) {
    this.link = link;
    this.lines = ["hit", "halo", "wire", "spare", "flow", "beads"].map((name) => svg("path", { class: name }));
    this.arrow = svg("path", { class: "arrow" });
    this.cross = svg("path", { class: "cross" });
    this.label = svg("text", { class: "link-label" });
    this.secondLines = ["outline", "core"].map((name) => svg("path", { class: name }));
    this.secondArrow = svg("path", { class: "head" });
    this.second = svg("g", { class: "second" }, ...this.secondLines, this.secondArrow);
    this.element = part("link", link.id, ...this.lines, this.second, this.arrow, this.cross);
  }

  place(curve, unit) {
    Object.assign(this, { curve, unit });
    for (const line of [...this.lines, ...this.secondLines]) set(line, { d: curve.path });
    const size = Math.max(5, 0.55 * unit);
    for (const arrow of [this.arrow, this.secondArrow]) set(arrow, { d: `M${-size} ${-size}L${size} 0L${-size} ${size}z` });
    set(this.cross, { d: cross(0.85 * size), transform: moveTo(curve.at(0.5)) });
  }

  paint(scene, { standby, raised, label }) {
    const { id, a, b } = this.link;
    const [hop, down] = [scene.detourLinks.get(id) ?? scene.tree.get(id), scene.linksDown.has(id)];
    const flags = {
      "on-tree": scene.tree.has(id),
      "on-second-tree": scene.secondTree.has(id),
      "on-detour": scene.detourLinks.has(id),
      shared: scene.others.has(id),
      picked: scene.pickedLinks.has(id),
      standby,
      raised,
      down,
    };
    set(this.element, { class: classes("link", flags), "aria-label": `link ${a} - ${b}${down ? ", failed" : ""}` });
    const [middle, { normal, degrees }] = [this.curve.at(0.5), this.curve];
    const pointing = (way, at) => ({ transform: `${moveTo(at)} rotate(${degrees + (way.switch === a ? 0 : 180)})` });
    if (hop) set(this.arrow, pointing(hop, middle));
    const secondHop = scene.secondTree.get(id);
    if (secondHop) {
      // Where both trees use the link, the second goes beside the first, on the side without the label.
      const aside = hop ? Math.max(5, 0.48 * this.unit) * (normal.y > 0 ? 1 : -1) : 0;
      set(this.second, { transform: moveTo({ x: normal.x * aside, y: normal.y * aside }) });
      set(this.secondArrow, pointing(secondHop, hop ? this.curve.at(0.35) : middle));
    }
    write(this.label, down ? "" : label);
    if (label) {
      const size = Math.max(11, 0.68 * this.unit);
      const clear = 0.6 * this.unit + size * (0.5 + (Math.abs(normal.x) * label.length * LETTER_WIDTH) / 2.4);
      const away = normal.y > 0 ? -clear : clear;
      set(this.label, { x: middle.x + normal.x * away, y: middle.y + normal.y * away });
    }
  }
}

export class SwitchShape {
  constructor(name) {
    this.name = name;
    [this.rect, this.text, this.cross] = [svg("rect"), svg("text"), svg("path", { class: "cross" })];
    this.element = part("switch", name, this.rect, this.cross, this.text);
  }

  place(point, unit) {
    Object.assign(this, { point, unit });
    write(this.text, shorten(this.name, unit < 14 ? 6 : 13));
    set(this.cross, { d: cross(1.05 * unit) });
    set(this.element, { transform: moveTo(point) });
  }

  paint(scene, { onTree, onSecondTree, named }) {
    const size = Math.max(10, 0.8 * this.unit);
    this.width = Math.max(2 * this.unit, named ? [...this.text.textContent].length * LETTER_WIDTH * size + 0.65 * size : 0);
    pill(this.rect, this.width, Math.max(2 * this.unit, named ? 1.5 * size : 0));
    const down = scene.switchesDown.has(this.name);
    const flags = {
      "on-tree": onTree && !down,
      "on-second-tree": onSecondTree && !down,
      picked: scene.pickedSwitches.has(this.name),
      nameless: !named,
      down,
    };
    set(this.element, { class: classes("switch", flags), "aria-label": `switch ${this.name}${down ? ", failed" : ""}` });
  }
}

export class HostShape {
  constructor({ name }) {
    [this.line, this.rect, this.text] = [svg("line"), svg("rect"), svg("text")];
    this.element = part("host", name, this.line, this.rect, this.text);
  }

  update({ name, state, home, angle, unit }) {
    const label = `${state ? `${SIGNS[state]} ` : ""}${shorten(name, 15)}`;
    const size = Math.max(11, unit * (state ? 0.78 : 0.68));
    const [width, height] = [size * ([...label].length * LETTER_WIDTH + (state ? 1.2 : 0.9)), 1.5 * size];
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    const gap = 0.3 * unit + 2;
    const [x, y] = [cos * ((home.width + width) / 2 + gap), sin * (unit + height / 2 + gap + 3 * Math.abs(cos))];
    write(this.text, label);
    pill(this.rect, width, height);
    const outside = 1 - 1 / Math.hypot((2 * x) / home.width, y / unit); // The stalk ends at the switch's rim.
    set(this.line, { x2: -x * outside, y2: -y * outside });
    set(this.element, {
      class: state ? `host active ${state}` : "host",
      transform: moveTo({ x: home.point.x + x, y: home.point.y + y }),
      "aria-label": `host ${name}${state ? `, ${state}` : ""}`,
    });
  }
}

const WAY_LABELS = {
  delay: (way) => way.delay_ms.toFixed(1),
  cost: (way) => plain(way.cost),
  both: (way) => `${way.delay_ms.toFixed(1)} ms, cost ${plain(way.cost)}`,
};

export function linkLabel(kind, link, reservations) {
  if (kind in WAY_LABELS) return [...new Set([link.forward, link.back].map(WAY_LABELS[kind]))].join(" | ");
  if (kind !== "reserved") return "";
  const reserved = reservations.filter((each) => each.reserved_mbit);
  return reserved.map((each) => `${plain(each.reserved_mbit)}/${plain(each.reservable_mbit)}`).join(" | ");
}
