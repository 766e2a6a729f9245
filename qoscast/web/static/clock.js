// The simulator's mark, its clock and its slow-motion control. Real switches have none of them.

import { byId, write } from "./dom.js";

const rounded = (number) => Number(number.toPrecision(2));
let shownSpeed = null;

export function showClock({ clock, time_s: time }) {
  byId("simulated").hidden = byId("clock").hidden = !clock;
  if (!clock) return;
  write(byId("clock-time"), `${time.toFixed(clock.speed < 1 ? 3 : 0)} s`);
  if (clock.speed === shownSpeed) return; // The user may be choosing another.
  shownSpeed = clock.speed;
  // The prompt and the API can set a speed that the list lacks. The first option that has the value is chosen.
  byId("other-speed").value = clock.speed;
  write(byId("other-speed"), `${rounded(1 / clock.speed)} times slower`);
  byId("speed").value = clock.speed;
}

export function tooSlowText({ clock }) {
  if (!clock || clock.reached_speed === null) return undefined;
  const share = rounded((100 * clock.reached_speed) / clock.speed);
  return `This machine cannot keep up: the simulation runs at ${share}% of the chosen speed. All times shown are simulated, so they are still right.`;
}

export function followSpeed(setSpeed) {
  byId("speed").addEventListener("change", async (event) => {
    await setSpeed(Number(event.target.value));
    shownSpeed = null; // If the request failed, the list goes back to the true speed.
  });
}
