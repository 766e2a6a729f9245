// Protocol messages on their way along the map's links.

import { set, svg } from "./dom.js";

const SLOWER = 60; // A hop of 5 ms is seen for 300 ms.
const SHORTEST_FLIGHT_MS = 300;
const LONGEST_FLIGHT_MS = 1200;
const LONGEST_PAUSE_MS = 400;
const LONGEST_LAG_MS = 3000;
const MOST_AT_ONCE = 300;

const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;

// Of several markers with one name, only the first shows it, and only where it covers no other name.
function showNames(markers) {
  const firsts = new Map();
  for (const { event, element } of markers) if (!firsts.has(event.message.name)) firsts.set(event.message.name, element);
  const shown = new Map();
  for (const element of firsts.values()) element.classList.remove("nameless");
  for (const element of firsts.values()) {
    const box = element.querySelector("text").getBoundingClientRect();
    if (![...shown.values()].some((other) => overlap(box, other))) shown.set(element, box);
  }
  for (const { element } of markers) element.classList.toggle("nameless", !shown.has(element));
}

export class MessageMarkers {
  #flying = new Set();
  #last = { sent: -Infinity, shown: 0 };
  #running = false;
  speed = 1; // Of the simulator. In slow motion, a marker takes as long as its message does.

  constructor(map) {
    this.map = map;
  }

  // The events of a burst arrive together, so they are spread out in time again, in their true order.
  showLive(event) {
    const link = this.map.links.get(event.link)?.link;
    if (!link || document.hidden || this.#flying.size >= MOST_AT_ONCE) return;
    const now = performance.now();
    const pause = Math.min((event.at_s - this.#last.sent) * 1000 * SLOWER, LONGEST_PAUSE_MS);
    const start = Math.min(Math.max(now, this.#last.shown + pause), now + LONGEST_LAG_MS);
    this.#last = { sent: event.at_s, shown: start };
    const delay = (event.switch === link.a ? link.forward : link.back).delay_ms;
    const flight = Math.min(Math.max(delay * SLOWER, SHORTEST_FLIGHT_MS), LONGEST_FLIGHT_MS);
    this.#launch(event, start, Math.max(flight, delay / this.speed), null);
  }

  // In a replay, the marker stops just before its receiver, or half way if it never arrived, until the next step.
  showStep(event, duration) {
    this.#launch(event, performance.now(), duration, event.message.arrived_s === null ? 0.5 : 0.75);
  }

  // Drops the markers that have not started yet, so that one burst does not delay the next.
  catchUp() {
    for (const marker of this.#flying) if (!marker.element.isConnected) this.#flying.delete(marker);
    this.#last = { sent: -Infinity, shown: 0 };
  }

  clear() {
    this.#flying.clear();
    this.map.layers.messages.replaceChildren();
  }

  #launch(event, start, duration, restsAt) {
    const size = Math.max(8, 0.65 * this.map.unit);
    const diamond = svg("path", { d: `M0 ${-size}L${size} 0L0 ${size}L${-size} 0z` });
    const element = svg("g", { class: "message-marker" }, diamond, svg("text", { y: -1.7 * size }, event.message.name));
    this.#flying.add({ event, start, duration, restsAt, element });
    if (!this.#running) requestAnimationFrame(this.#draw);
    this.#running = true;
  }

  #draw = (now) => {
    for (const marker of this.#flying) {
      // After a slow frame it starts late, rather than never being seen.
      if (!marker.element.isConnected && marker.start < now) marker.start = now;
      const { event, start, duration, restsAt, element } = marker;
      const [shape, done] = [this.map.links.get(event.link), (now - start) / duration];
      if (!shape || (done > 1 && restsAt === null)) {
        element.remove();
        this.#flying.delete(marker);
      } else if (done >= 0) {
        const share = Math.min(done, 1) * (restsAt ?? 1);
        const { x, y } = shape.curve.at(event.switch === shape.link.a ? share : 1 - share);
        set(element, { transform: `translate(${x} ${y})` });
        if (!element.isConnected) this.map.layers.messages.append(element);
      }
    }
    showNames([...this.#flying].filter(({ element }) => element.isConnected));
    this.#running = this.#flying.size > 0;
    if (this.#running) requestAnimationFrame(this.#draw);
  };
}
