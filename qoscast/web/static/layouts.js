// Where the switches are drawn: at the topology's own positions, or where few links cross.

import { get } from "./api.js";
import { byId, counted, write } from "./dom.js";

const MOST_LINKS_COMPARED = 130; // A larger network takes a while to lay out, so that waits until it is chosen.
const MANY_CROSSINGS = 20;

export class LayoutChoice {
  #topology = null;
  #untangled = null;
  #chosen = false;

  constructor(map) {
    this.map = map;
    byId("layout").addEventListener("change", () => {
      this.#chosen = true;
      if (this.#topology) this.show(this.#topology);
    });
  }

  // Until the user chooses, a network keeps its own positions, unless they are a tangle.
  async show(topology) {
    const select = byId("layout");
    this.#topology = topology;
    if (this.#untangled?.revision !== topology.revision) {
      const needed = select.value === "untangled" || topology.links.length <= MOST_LINKS_COMPARED;
      const layout = needed ? await get("/layout").catch(() => null) : null;
      // The network may have changed between the two requests.
      const names = ({ switches }) => JSON.stringify(switches.map((each) => each.name));
      this.#untangled = layout && names(layout) === names(topology) ? { ...layout, revision: topology.revision } : null;
    }
    const { switches = topology.switches, crossings = null, topology_crossings: before = null } = this.#untangled ?? {};
    if (!this.#chosen) select.value = before >= MANY_CROSSINGS && crossings <= before / 2 ? "untangled" : "given";
    write(select.options[0], before === null ? "as given" : `as given (${counted(before, "crossing")})`);
    write(select.options[1], crossings === null ? "few crossings" : `few crossings (${crossings})`);
    this.map.setTopology(select.value === "untangled" ? { ...topology, switches } : topology);
  }
}
