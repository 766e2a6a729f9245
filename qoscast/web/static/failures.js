// The table of what each failure cost. It is read only on request, since the lab goes through every packet for it.

import { get } from "./api.js";
import { byId, html, write } from "./dom.js";
import { protectionInWords } from "./scene.js";

const MOST_FAILURES = 50;

const figure = (value) => (value === null ? "–" : value.toFixed(0));
const across = (tag, text) => html("tr", {}, html(tag, { colspan: 5 }, text));

function memberRow({ channel, host, protection, protection_reason: reason, lost, late, gap_ms: gap, stream_back: back }) {
  const claim = protectionInWords(protection) ?? "not known";
  const remark = back === false ? [html("small", { class: "bad" }, "no stream since then")] : [];
  const count = (value) => html("td", { class: value ? "bad" : "" }, figure(value));
  return html(
    "tr",
    {},
    html("td", {}, `${channel}: ${host}`, ...remark),
    html("td", {}, claim, ...(reason ? [html("small", {}, reason)] : [])),
    count(lost),
    count(late),
    html("td", {}, figure(gap)),
  );
}

function failureRows({ at_s: time, text, receivers }) {
  const members = receivers.length ? receivers.map(memberRow) : [across("td", "No member was affected.")];
  return [across("th", `${time.toFixed(1)} s: ${text}`), ...members];
}

export async function showFailures() {
  const failures = await get("/failures");
  byId("failures").replaceChildren(...failures.slice(-MOST_FAILURES).reverse().flatMap(failureRows));
  const more = failures.length > MOST_FAILURES ? `These are the last ${MOST_FAILURES} of ${failures.length}.` : "";
  write(byId("failures-note"), failures.length ? more : "Nothing has failed yet. Click a link or a switch on the map to fail it.");
  for (const id of ["failures-table", "failures-key"]) byId(id).hidden = !failures.length;
  byId("failures-dialog").showModal();
}
