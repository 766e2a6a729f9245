// The pictures that the lab's hosts decode. They are drawn on a canvas, so the content security policy stays as it is.

import { get, pause } from "./api.js";
import { KeyedList, byId, html, set, write } from "./dom.js";

const FRAME_MS = 40;
const RETRY_MS = 1000;
const FROZEN_AFTER_S = 0.25;

function conditionOf({ age_s: age, damaged }) {
  if (age === null) return "waiting";
  if (age > FROZEN_AFTER_S) return "frozen";
  return damaged ? "damaged" : "playing";
}

function createFigure({ channel, host }, onChoose) {
  const canvas = html("canvas", { width: 320, height: 180, role: "img", "aria-label": `${channel}, as ${host} decodes it` });
  const [condition, count] = [html("b"), html("span", { class: "note", title: "Frames so far" })];
  const name = html("button", { class: "quiet", title: "Show this channel on the map" }, `${channel} at ${host}`);
  name.addEventListener("click", () => onChoose(channel));
  const element = html("figure", { "data-channel": channel }, canvas, condition, html("figcaption", {}, name, count));
  let drawn = 0;

  async function draw({ jpeg, frames }) {
    const image = await createImageBitmap(new Blob([Uint8Array.from(atob(jpeg), (letter) => letter.charCodeAt(0))]));
    if (frames > drawn) {
      canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
      set(element, { "data-frames": (drawn = frames) });
    }
    image.close();
  }

  function update(picture) {
    set(element, { class: conditionOf(picture) });
    write(condition, conditionOf(picture));
    // Missing frames are counted at the next intact one, so until then the figure would be too low.
    const missing = ["damaged", "frozen"].includes(conditionOf(picture)) ? "" : `${picture.missing_frames} missing, `;
    write(count, `${missing}${picture.damaged_frames} damaged`);
    if (picture.frames > drawn) draw(picture);
  }

  return { element, update };
}

export async function showVideo(onChoose) {
  const keyOf = ({ channel, host }) => JSON.stringify([channel, host]);
  const figures = new KeyedList(byId("pictures"), keyOf, (picture) => createFigure(picture, onChoose));
  for (;;) {
    const next = pause(FRAME_MS);
    try {
      const pictures = await get("/video");
      if (!pictures.length) return; // A run has its videos from the start, or never.
      byId("video").hidden = false;
      figures.show(pictures);
    } catch {
      await pause(RETRY_MS); // Polling the state tells the user what is wrong.
    }
    await next;
  }
}
