// What pointing at, and clicking on, a part of the map does.

import { byId, html, plain } from "./dom.js";
import { inWords } from "./scene.js";

function ownerText(load, name) {
  if (!Object.hasOwn(load.second_trees, name)) return name;
  return `${name} (${load.second_trees[name] < load.channels[name] ? "both trees" : "second tree"})`;
}

function describeLink(map, id, canAct) {
  const { link } = map.links.get(id);
  const down = map.scene.linksDown.has(id);
  const ways = [[link.a, link.b, link.forward], [link.b, link.a, link.back]].map(([from, to, way]) => {
    const load = map.scene.reservations.find((each) => each.link === id && each.switch === from);
    const owners = Object.keys(load?.channels ?? {}).map((name) => ownerText(load, name)).join(", ");
    const reserved = owners ? `; ${plain(load.reserved_mbit)} Mbit/s reserved for ${owners}` : "";
    const background = load?.background_mbit ? `; ${plain(load.background_mbit)} Mbit/s of background load` : "";
    const metrics = `delay ${plain(way.delay_ms)} ms, cost ${plain(way.cost)}, bandwidth ${plain(way.bandwidth_mbit)} Mbit/s`;
    return `${from} > ${to}: ${metrics}${reserved}${background}`;
  });
  const action = down ? "Click to restore it." : "Click to cut it. With Shift, it drops all packets but still looks up.";
  return [`Link ${link.a} - ${link.b}${down ? " has failed" : ""}`, ...ways, canAct && action];
}

function describeSwitch(map, name, canAct) {
  const down = map.scene.switchesDown.has(name);
  const hosts = map.topology.hosts.filter((host) => host.switch === name).map((host) => host.name);
  const action = down ? "Click to restore it." : "Click to turn it off. With Shift, it stops but its links still look up.";
  return [`Switch ${name}${down ? " has failed" : ""}`, hosts.length && `Hosts: ${hosts.join(", ")}`, canAct && action];
}

function describeHost(map, name, canAct) {
  const member = map.scene.hosts.get(name);
  const address = map.topology.hosts.find((host) => host.name === name)?.address;
  const action = member ? member.lab_receiver && "Click to leave." : "Click to join.";
  return [`Host ${name}${member ? `: ${inWords(member.state)}` : ""}`, address, member?.reason, canAct && action];
}

const DESCRIBE = { link: describeLink, switch: describeSwitch, host: describeHost };

export function followPointer(map, canAct, onChoose) {
  const tip = byId("tip");
  const partAt = (event) => event.target.closest("[data-kind]")?.dataset;

  function hide() {
    tip.hidden = true;
    map.pointAt(null);
  }

  map.element.addEventListener("pointermove", (event) => {
    const part = partAt(event);
    if (!part || event.buttons) return hide();
    map.pointAt(part.kind === "link" ? part.name : null);
    const lines = DESCRIBE[part.kind](map, part.name, canAct()).filter(Boolean);
    tip.replaceChildren(...lines.map((line) => html("p", {}, line)));
    tip.hidden = false;
    const box = map.element.getBoundingClientRect();
    const [x, y] = [event.clientX - box.left, event.clientY - box.top];
    tip.style.left = `${Math.max(0, Math.min(x + 16, box.width - tip.offsetWidth - 4))}px`;
    tip.style.top = `${y + 24 + tip.offsetHeight < box.height ? y + 20 : y - 16 - tip.offsetHeight}px`;
  });
  map.element.addEventListener("pointerleave", hide);

  function choose(event) {
    const part = partAt(event);
    if (!part) return;
    event.preventDefault();
    hide();
    onChoose(part.kind, part.name, event.shiftKey);
  }

  map.element.addEventListener("click", choose);
  map.element.addEventListener("keydown", (event) => ["Enter", " "].includes(event.key) && choose(event));
}
