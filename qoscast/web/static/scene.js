// A scene is what the map shows: the network as it is now, or as it was at one step of a replay.

export const SIGNS = { source: "▲", served: "✓", detour: "↷", second_path: "⇉", waiting: "…", standby: "‖", refused: "!", cut_off: "!" };

export const stateOf = (member) => (member.on_second_path ? "second_path" : member.on_detour ? "detour" : member.standing);

const WORDS = { detour: "on a detour", second_path: "on its second path", standby: "stands by", cut_off: "cut off" };

export const inWords = (state) => WORDS[state] ?? state;

const PROTECTION = {
  protected: "protected: a detour is ready",
  late: "a detour is ready, but it is slower than the delay bound",
  hitless: "hitless: a second path carries a copy",
  unprotected: "not protected",
};

export const protectionInWords = (level) => PROTECTION[level] ?? level;

const byLink = (hops) => new Map(hops.map((hop) => [hop.link, hop]));

export const emptyScene = () => ({
  tree: new Map(),
  secondTree: new Map(),
  detourLinks: new Map(),
  detours: [],
  others: new Set(),
  linksDown: new Set(),
  switchesDown: new Set(),
  hosts: new Map(),
  reservations: [],
  pickedLinks: new Set(),
  pickedSwitches: new Set(),
});

function sourcesOf(state, name) {
  const channel = state.channels.find((each) => each.name === name);
  return channel?.sources.map((source, index) => [source, { state: "source", switch: channel.source_switches[index] }]) ?? [];
}

export function liveScene(state, name, pickedLegs) {
  const own = state.trees.find((tree) => tree.channel === name);
  const others = state.trees.filter((tree) => tree !== own).flatMap((tree) => [...tree.links, ...tree.second_links, ...tree.detour_links]);
  const members = state.members.filter((member) => member.channel === name);
  return {
    ...emptyScene(),
    tree: byLink(own?.links ?? []),
    secondTree: byLink(own?.second_links ?? []),
    detourLinks: byLink(own?.detour_links ?? []),
    detours: own?.detours ?? [],
    others: new Set(others.map((hop) => hop.link)),
    linksDown: new Set(state.status.links_down),
    switchesDown: new Set(state.status.switches_down),
    hosts: new Map([...sourcesOf(state, name), ...members.map((each) => [each.host, { ...each, state: stateOf(each) }])]),
    reservations: state.reservations,
    pickedLinks: new Set(pickedLegs.map((leg) => leg.link)),
  };
}

export function replayScene(state, episode, stepsDone) {
  const scene = { ...emptyScene(), linksDown: new Set(episode.links_down), switchesDown: new Set(episode.switches_down) };
  const members = Object.entries(episode.standings).map(([host, standing]) => [host, { state: standing }]);
  scene.hosts = new Map([...sourcesOf(state, episode.channel), ...members]);
  const rerouted = new Map(episode.rerouted.map((step) => [step.host, step]));
  // Both ends of a link can hold a branch for a moment.
  const keyOf = (hop) => JSON.stringify([hop.link, hop.switch]);
  const branches = new Map(episode.before.map((hop) => [keyOf(hop), hop]));
  for (const step of episode.steps.slice(0, stepsDone)) {
    if (step.type === "branch") step.up ? branches.set(keyOf(step), step) : branches.delete(keyOf(step));
    if (step.type === "link") scene.linksDown[step.up ? "delete" : "add"](step.link);
    if (step.type === "switch") scene.switchesDown[step.up ? "delete" : "add"](step.switch);
    if (step.type === "join") scene.hosts.set(step.host, { state: "waiting", switch: step.switch });
    if (step.type === "member") scene.hosts.set(step.host, { state: step.standing, switch: step.switch });
    if (step.type === "member") step.served_by ? rerouted.set(step.host, step) : rerouted.delete(step.host);
    if (step.standing === "left") scene.hosts.delete(step.host);
  }
  scene.tree = byLink([...branches.values()]);
  // Such a member gets the stream along its route, whatever the branches are.
  for (const [host, { served_by: way, switch: home, route }] of rerouted) {
    scene.hosts.set(host, { state: way, switch: home });
    for (const hop of route) {
      if (way === "second_path") scene.secondTree.set(hop.link, hop);
      else if (scene.tree.get(hop.link)?.switch !== hop.switch) scene.detourLinks.set(hop.link, hop);
    }
  }
  const step = episode.steps[stepsDone - 1];
  if (step?.link && step.type !== "message") scene.pickedLinks.add(step.link);
  if (step?.switch && step.type !== "link") scene.pickedSwitches.add(step.switch);
  return scene;
}
