// Keeps the page in step with the API, and turns clicks into requests.

import { call, channelPath, get, listen, pause } from "./api.js";
import { followSpeed, showClock, tooSlowText } from "./clock.js";
import { byId, html, plain, write } from "./dom.js";
import { showFailures } from "./failures.js";
import { ChannelForm } from "./form.js";
import { MessageMarkers } from "./messages.js";
import { LayoutChoice } from "./layouts.js";
import { channelList, episodeList } from "./lists.js";
import { NetworkMap } from "./map.js";
import { followPointer } from "./pointer.js";
import { Receivers } from "./receivers.js";
import { Replay } from "./replay.js";
import { liveScene, protectionInWords, replayScene } from "./scene.js";
import { showVideo } from "./video.js";

const POLL_MS = 400;
const SHORTEST_POLL_MS = 100;
const TOAST_MS = 7000;
const DOWNLOAD_MS = 60000;
const MOST_SWITCHES_WITH_DETOURS = 40;
const CONTROLLER_BANNERS = {
  down: "The controller is down. The switches go on with the rules that they have. The map shows the last known trees.",
  recovering: "The controller is back, and is reading the trees from the switches.",
};

let state = null;
let chosen = null;
let picked = null;
let explanation = null;
let wake = () => {};
let toastTimer;

const map = new NetworkMap(byId("map"));
const layouts = new LayoutChoice(map);
const markers = new MessageMarkers(map);
const replay = new Replay(markers, render);
const form = new ChannelForm(choose);
const receivers = new Receivers({ leave: (channel, host) => act("leave", { channel, host }), pick });
const showChannels = channelList(choose);
const showEpisodes = episodeList((id) => attempt(async () => replay.open(await get(`/episodes/${id}`))));

const currentChannel = () => state.channels.find((each) => each.name === chosen) ?? state.channels[0];
const canAct = () => Boolean(state) && state.status.mode !== "controller" && !replay.episode;

function choose(name) {
  [chosen, picked, explanation] = [name, null, null];
  render();
  wake();
}

function pick(host) {
  [picked, explanation] = [host === picked ? null : host, null];
  render();
  wake();
}

async function attempt(work) {
  try {
    await work();
  } catch (error) {
    write(byId("toast"), error.message);
    byId("toast").hidden = false;
    clearTimeout(toastTimer);
    toastTimer = setTimeout(() => (byId("toast").hidden = true), TOAST_MS);
  }
  wake();
}

const act = (verb, body) => attempt(() => call("POST", `/lab/${verb}`, body));

function onPart(kind, name, silent) {
  if (replay.episode) return;
  if (kind === "host") {
    const [member, channel] = [map.scene.hosts.get(name), currentChannel()?.name];
    if (canAct() && channel && (!member || member.lab_receiver)) act(member ? "leave" : "join", { channel, host: name });
    else pick(name);
  } else if (canAct()) {
    const down = (kind === "link" ? map.scene.linksDown : map.scene.switchesDown).has(name);
    down ? act("restore", { [kind]: name }) : act("fail", { [kind]: name, silent });
  }
}

const pathText = (legs) => [legs[0].switch, ...legs.map((leg) => `${leg.peer} (${plain(leg.total_ms)} ms)`)].join(" > ");

function explanationText({ summary, legs, second_legs: secondLegs, member }) {
  const path = legs.length && pathText(legs);
  const second = secondLegs.length && !member.on_second_path && `Second path: ${pathText(secondLegs)}`;
  const protection = member?.protection && [protectionInWords(member.protection), member.protection_reason];
  return [summary, path, second, protection && `If one link or switch fails: ${protection.filter(Boolean).join("; ")}`].filter(Boolean).join("\n");
}

function hint() {
  if (replay.episode) return "Replay: the tree as the switches build it";
  if (canAct()) return "Click a link or switch to fail or restore it. Click a host to join or leave.";
  return "Point at a link for its figures; click a host for its path.";
}

function render() {
  if (!state) return;
  const [{ status }, channel] = [state, currentChannel()];
  const up = (kind) => `${status[kind] - status[`${kind}_down`].length}/${status[kind]} ${kind}`;
  document.body.classList.toggle("lab", status.mode !== "controller");
  showClock(status);
  markers.speed = status.clock?.speed ?? 1;
  write(byId("title"), status.title);
  write(byId("health"), `${up("switches")} · ${up("links")} up`);
  write(byId("hint"), hint());
  byId("restore-all").disabled = !status.links_down.length && !status.switches_down.length;
  map.options = { detours: byId("show-detours").checked, labels: byId("link-labels").value };
  const pickedLegs = explanation ? [...explanation.legs, ...explanation.second_legs] : [];
  map.paint(replay.episode ? replayScene(state, replay.episode, replay.done) : liveScene(state, channel?.name, pickedLegs));
  byId("second-tree-key").hidden = channel?.settings.protect !== "hitless";
  showChannels(state, channel);
  showEpisodes(state, channel);
  receivers.show(state, channel, picked);
  byId("explanation").hidden = !explanation;
  if (explanation) write(byId("explanation"), explanationText(explanation));
}

function announce(text, stale) {
  byId("banner").hidden = !text;
  write(byId("banner"), text ?? "");
  document.body.classList.toggle("stale", stale);
}

async function refresh() {
  const next = await get("/state");
  if (next.status.topology_revision !== map.topology.revision) {
    const topology = await get("/topology");
    if (!state) byId("show-detours").checked = topology.switches.length <= MOST_SWITCHES_WITH_DETOURS;
    await layouts.show(topology);
    byId("host-names").replaceChildren(...topology.hosts.map((host) => html("option", { value: host.name })));
  }
  state = next;
  receivers.record(state);
  const [channel, host] = [currentChannel()?.name, picked];
  const answer = channel && host ? await get("/explain", { channel, host }).catch(() => null) : null;
  if (host === picked) explanation = answer;
  announce(CONTROLLER_BANNERS[state.status.controller] ?? tooSlowText(state.status), false);
  render();
}

async function keepRefreshing() {
  for (;;) {
    const woken = new Promise((resolve) => (wake = resolve));
    try {
      await refresh();
    } catch (error) {
      const refused = "This page needs the run's token. Open the whole address that was printed, or that `qoscast status --address` gives.";
      announce(error.status === 401 ? refused : `The run has ended, or does not answer (${error.message}).`, true);
    }
    await Promise.all([pause(SHORTEST_POLL_MS), Promise.race([woken, pause(POLL_MS)])]);
  }
}

async function restoreAll() {
  const { switches_down: switches, links_down: links } = state.status;
  for (const name of switches) await call("POST", "/lab/restore", { switch: name });
  for (const link of links) await call("POST", "/lab/restore", { link });
}

function deleteChannel() {
  const { name } = currentChannel();
  if (confirm(`Delete ${name}? Its members lose the stream.`)) attempt(() => call("DELETE", channelPath(name)));
}

async function saveScenario() {
  const { text } = await get("/lab/scenario");
  const address = URL.createObjectURL(new Blob([text], { type: "application/yaml" }));
  html("a", { href: address, download: "scenario.yaml" }).click();
  setTimeout(() => URL.revokeObjectURL(address), DOWNLOAD_MS);
}

const CLICKS = {
  "save-scenario": () => attempt(saveScenario),
  "show-failures": () => attempt(showFailures),
  "restore-all": () => attempt(restoreAll),
  restart: () => act("restart"),
  "add-channel": () => attempt(() => form.open(state)),
  "change-channel": () => attempt(() => form.open(state, currentChannel())),
  "delete-channel": deleteChannel,
  "zoom-in": () => map.viewport.zoomBy(1.5),
  "zoom-out": () => map.viewport.zoomBy(1 / 1.5),
  "zoom-fit": () => map.viewport.zoomBy(0),
};
for (const [id, action] of Object.entries(CLICKS)) byId(id).addEventListener("click", action);
byId("toolbar").addEventListener("change", render);
byId("join-form").addEventListener("submit", (event) => {
  event.preventDefault();
  act("join", { channel: currentChannel()?.name ?? "", host: byId("join-host").value.trim() });
  event.target.reset();
});
followSpeed((speed) => act("speed", { speed }));
followPointer(map, canAct, onPart);
listen((event) => {
  if (!replay.episode && ["join", "leave", "link", "switch"].includes(event.type)) markers.catchUp();
  if (event.type !== "message") wake();
  else if (state && !replay.episode && event.channel === currentChannel()?.name) markers.showLive(event);
});
keepRefreshing();
showVideo(choose);
