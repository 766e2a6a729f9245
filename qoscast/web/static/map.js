// The network's drawing.

import { KeyedList, rem, svg } from "./dom.js";
import { Curve, arrange, bows, freeAngle } from "./geometry.js";
import { emptyScene } from "./scene.js";
import { HostShape, LinkShape, SwitchShape, linkLabel } from "./shapes.js";
import { Viewport } from "./viewport.js";

const SMALLEST_NAMED = 10.5; // The radius of a switch that has room for its name.
const MOST_NAMED_ON_TREE = 80; // Where there is no room for every name.
const MANY_LINKS = 120;
const IDLE_HOSTS_SHOWN = 4; // At one switch.

export class NetworkMap {
  topology = { switches: [], links: [], hosts: [] };
  scene = emptyScene();
  options = { detours: true, labels: "reserved" };
  links = new Map();
  switches = new Map();
  unit = 10;
  #pointedAt = null;
  #pending = false;

  constructor(element) {
    this.element = element;
    this.layers = Object.fromEntries(["links", "labels", "switches", "hosts", "messages"].map((name) => [name, svg("g")]));
    element.append(...Object.values(this.layers));
    this.hosts = new KeyedList(this.layers.hosts, (host) => host.name, (host) => new HostShape(host));
    this.viewport = new Viewport(element, () => this.#placeSoon());
    new ResizeObserver(() => this.#arrange()).observe(element.parentElement);
  }

  setTopology(topology) {
    this.topology = topology;
    this.element.classList.toggle("large", topology.links.length > MANY_LINKS);
    this.bows = bows(topology.links);
    this.links = new Map(topology.links.map((link) => [link.id, new LinkShape(link)]));
    this.switches = new Map(topology.switches.map(({ name }) => [name, new SwitchShape(name)]));
    this.layers.links.replaceChildren(...[...this.links.values()].map((shape) => shape.element));
    this.layers.labels.replaceChildren(...[...this.links.values()].map((shape) => shape.label));
    this.layers.switches.replaceChildren(...[...this.switches.values()].map((shape) => shape.element));
    this.#arrange();
  }

  // Highlights the detour that protects this link.
  pointAt(link) {
    if (link === this.#pointedAt) return;
    this.#pointedAt = link;
    this.paint();
  }

  paint(scene = this.scene) {
    this.scene = scene;
    const linksOf = (detours) => new Set(detours.flatMap((detour) => detour.links.map((hop) => hop.link)));
    const raised = linksOf(scene.detours.filter((detour) => detour.protects.link === this.#pointedAt));
    const standby = this.options.detours ? linksOf(scene.detours) : raised;
    const reservations = Map.groupBy(scene.reservations, (each) => each.link);
    const hops = [...scene.tree.values(), ...scene.detourLinks.values()];
    const onTree = new Set(hops.flatMap((hop) => [hop.switch, hop.peer]));
    const onSecondTree = new Set([...scene.secondTree.values()].map((hop) => hop.peer));
    const treeHasNames = onTree.size <= MOST_NAMED_ON_TREE;
    for (const [id, shape] of this.links) {
      const inUse = scene.tree.has(id) || scene.secondTree.has(id) || scene.detourLinks.has(id) || scene.linksDown.has(id);
      const hasRoom = (!this.dense || (inUse && treeHasNames)) && shape.curve.length > 4 * this.unit;
      const label = hasRoom ? linkLabel(this.options.labels, shape.link, reservations.get(id) ?? []) : "";
      shape.paint(scene, { standby: standby.has(id), raised: raised.has(id), label });
      // A thick link is drawn over thin ones, so that it also takes the click where they cross.
      if (inUse && !shape.lifted) this.layers.links.append(shape.element);
      if (!inUse && shape.lifted) this.layers.links.prepend(shape.element);
      shape.lifted = inUse;
    }
    const linksDown = [...scene.linksDown].map((id) => this.links.get(id)?.link ?? {});
    const besideFailure = new Set(linksDown.flatMap(({ a, b }) => [a, b]));
    for (const [name, shape] of this.switches) {
      const flags = { onTree: onTree.has(name), onSecondTree: onSecondTree.has(name) };
      const matters = flags.onTree || flags.onSecondTree || besideFailure.has(name);
      shape.paint(scene, { ...flags, named: !this.dense || (matters && treeHasNames) || scene.pickedSwitches.has(name) });
    }
    this.hosts.show(this.#hostsToShow().sort((a, b) => Boolean(a.state) - Boolean(b.state))); // Members on top.
  }

  #hostsToShow() {
    // A member's port may have no named host.
    const homes = new Map([...this.scene.hosts].map(([name, host]) => [name, host.switch]));
    for (const host of this.topology.hosts) homes.set(host.name, host.switch);
    const angles = new Map();
    return [...homes].flatMap(([name, at]) => {
      const [home, state] = [this.switches.get(at), this.scene.hosts.get(name)?.state];
      const taken = angles.get(at) ?? [];
      if (!home || (!state && taken.length >= IDLE_HOSTS_SHOWN)) return [];
      const angle = freeAngle([...home.linkAngles, ...taken]);
      angles.set(at, [...taken, angle]);
      return [{ name, state, home, angle, unit: this.unit }];
    });
  }

  #arrange() {
    const { clientWidth: width, clientHeight: height } = this.element.parentElement;
    this.spacing = Math.sqrt((width * height) / (this.switches.size || 1));
    this.points = arrange(this.topology, width, height, this.#unitAt(1));
    this.#place();
  }

  #unitAt(zoom) {
    return Math.max(3, Math.min(1.3 * rem(), (this.spacing * zoom) / 9));
  }

  #placeSoon() {
    if (this.#pending) return;
    this.#pending = true;
    requestAnimationFrame(() => {
      this.#pending = false;
      this.#place();
    });
  }

  #place() {
    this.unit = this.#unitAt(this.viewport.zoom);
    this.dense = this.unit < SMALLEST_NAMED;
    this.element.style.setProperty("--unit", `${this.unit}px`);
    this.element.classList.toggle("dense", this.dense);
    for (const [name, shape] of this.switches) {
      shape.place(this.viewport.project(this.points.get(name)), this.unit);
      shape.linkAngles = [];
    }
    for (const [id, shape] of this.links) {
      const [a, b] = [this.switches.get(shape.link.a), this.switches.get(shape.link.b)];
      shape.place(new Curve(a.point, b.point, 3 * this.unit * this.bows.get(id)), this.unit);
      const angle = Math.atan2(b.point.y - a.point.y, b.point.x - a.point.x);
      a.linkAngles.push(angle);
      b.linkAngles.push(angle + Math.PI);
    }
    this.paint();
  }
}
