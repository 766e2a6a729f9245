// The table of receivers. A dash is a figure that is not measured; a planned value is never shown in its place.

import { KeyedList, byId, classes, html, plain, set, svg, write } from "./dom.js";
import { SIGNS, inWords, stateOf } from "./scene.js";

const HISTORY_SECONDS = 20;
const BOUND_AT = 85; // In percent of the bar, so that a late stream shows past the bound.

const figure = (value, decimals) => value?.toFixed(decimals) ?? "–";
const keyOf = (member) => JSON.stringify([member.channel, member.host]);

// On a hitless channel, a member that one failure could harm must stand out.
const servedWords = ({ protection }, hitless) => (hitless && protection !== "hitless" ? "not hitless" : "");

function createRow({ channel, host }, actions) {
  const [badge, words, rate, delay] = [html("b"), html("small"), html("span"), html("span")];
  const [area, line] = [svg("path"), svg("polyline")];
  const [used, plan] = [svg("rect", { class: "used", y: 2, height: 6 }), svg("line", { class: "plan", y1: 2, y2: 8 })];
  const stretched = { viewBox: "0 0 100 10", preserveAspectRatio: "none" };
  const track = svg("rect", { class: "track", y: 2, height: 6, width: BOUND_AT });
  const bound = svg("line", { x1: BOUND_AT, x2: BOUND_AT, y2: 10 });
  const lost = html("td");
  const delayCell = html("td", {}, delay, svg("svg", { class: "budget", ...stretched }, track, used, plan, bound));
  const leave = html("button", { class: "quiet" }, "Leave");
  const element = html(
    "tr",
    { "data-host": host },
    html("td", { class: "who" }, badge, html("button", { title: `Explain ${host}` }, host), words),
    html("td", { class: "rate" }, rate, svg("svg", { class: "spark", ...stretched }, area, line)),
    lost,
    delayCell,
    html("td", {}, leave),
  );
  element.addEventListener("click", (event) => (event.target === leave ? actions.leave(channel, host) : actions.pick(host)));

  function update({ history, picked, hitless, ...member }) {
    const [state, measured] = [stateOf(member), member.measured ?? {}];
    set(element, { class: picked ? "picked" : "", "data-received": measured.received ?? "" });
    write(set(badge, { class: `badge ${state}`, title: inWords(state) }), SIGNS[state]);
    write(words, state === "served" ? servedWords(member, hitless) : inWords(state));
    write(rate, figure(measured.rate_mbit, 2));
    const gap = measured.longest_gap_ms == null ? "" : `Longest gap: ${figure(measured.longest_gap_ms, 0)} ms`;
    write(set(lost, { class: classes("lost", { some: measured.lost }), title: gap }), figure(measured.lost, 0));

    const late = measured.delay_ms > member.delay_bound_ms;
    const share = (ms) => Math.min(100, (BOUND_AT * (ms ?? 0)) / (member.delay_bound_ms || 1e-9));
    const title = `Planned ${figure(member.planned_delay_ms, 1)} ms; largest measured ${figure(measured.max_delay_ms, 1)} ms`;
    set(delayCell, { class: classes("delay", { late }), title });
    write(delay, `${late ? "! " : ""}${figure(measured.delay_ms, 1)}`);
    set(used, { width: share(measured.delay_ms) });
    set(plan, { x1: share(member.planned_delay_ms), x2: share(member.planned_delay_ms) });

    const top = 1.1 * Math.max(...history.map(([, value]) => value), 1e-6);
    const points = history.map(([time, value]) => [100 - (100 * (history.at(-1)[0] - time)) / HISTORY_SECONDS, 10 - (10 * value) / top]);
    set(line, { points: points.join(" ") });
    set(area, { d: points.length ? `M${points[0][0]},10L${points.join("L")}V10z` : "" });
    leave.hidden = !member.lab_receiver;
  }

  return { element, update };
}

function note(members, mode) {
  if (!members.length) return mode !== "controller" ? "Nobody has joined. Click a host." : "Nobody has joined.";
  const others = members.filter((member) => member.measured?.at !== "host").length;
  const own = `Rate and delay are ${mode === "sim" ? "simulated" : "measured"} at each host, over the last second. Lost packets count from the join. The thin mark is the planned delay.`;
  const foreign = "rate is counted at the member's switch. Loss and delay are not measured: the mark is only the plan.";
  if (others === members.length) return `Without the lab's own receivers, ${foreign}`;
  return others ? `${own} For other programs, ${foreign}` : own;
}

export class Receivers {
  #histories = new Map();

  constructor(actions) {
    this.rows = new KeyedList(byId("receivers"), keyOf, (member) => createRow(member, actions));
  }

  record({ members, status: { time_s: now } }) {
    const extended = (member) => {
      const recent = (this.#histories.get(keyOf(member)) ?? []).filter(([time]) => time > now - HISTORY_SECONDS);
      return member.measured ? [...recent, [now, member.measured.rate_mbit]] : [];
    };
    this.#histories = new Map(members.map((member) => [keyOf(member), extended(member)]));
  }

  show(state, channel, picked) {
    const members = state.members.filter((member) => member.channel === channel?.name);
    const hitless = channel?.settings.protect === "hitless";
    const rowOf = (each) => ({ ...each, history: this.#histories.get(keyOf(each)), picked: each.host === picked, hitless });
    this.rows.show(members.map(rowOf));
    write(byId("delay-heading"), channel ? `Delay in ms, bound ${plain(channel.delay_bound_ms)}` : "Delay");
    write(byId("measured-note"), channel ? note(members, state.status.mode) : "There are no channels yet.");
  }
}
