// The table of what each failure cost. It is read only on request, since the lab goes through every packet for it.

import { get } from "./api.js";
import { byId, html, write } from "./dom.js";

const MOST_FAILURES = 50;

const figure = (value) => (value === null ? "–" : value.toFixed(0));
const across = (tag, text) => html("tr", {}, html(tag, { colspan: 5 }, text));

function memberRow({ channel, host, protection, lost, late, gap_ms: gap, stream_back: back }) {
  const claim = protection?.replace("late", "protected but late") ?? "no claim";
  const cells = [`${channel}: ${host}`, claim, figure(lost), figure(late), figure(gap) + (back === false ? ", not back" : "")];
  return html("tr", {}, ...cells.map((text) => html("td", {}, text)));
}

function failureRows({ at_s: time, text, receivers }) {
  const members = receivers.length ? receivers.map(memberRow) : [across("td", "No member was affected.")];
  return [across("th", `${time.toFixed(1)} s: ${text}`), ...members];
}

export async function showFailures() {
  const failures = await get("/failures");
  byId("failures").replaceChildren(...failures.slice(-MOST_FAILURES).reverse().flatMap(failureRows));
  const more = failures.length > MOST_FAILURES ? `These are the last ${MOST_FAILURES} of ${failures.length}.` : "";
  write(byId("failures-note"), failures.length ? more : "Nothing has failed yet.");
  byId("failures-dialog").showModal();
}
