// Plays an episode again, one step at a time.

import { drawChart } from "./chart.js";
import { byId, counted, html, write } from "./dom.js";
import { titleOf } from "./lists.js";

function caption(episode, done) {
  const step = episode.steps[done - 1];
  const note = (text) => html("p", { class: "note" }, text);
  if (!step) {
    const size = `${counted(episode.messages, "message")} in ${episode.duration_ms.toFixed(0)} ms`;
    const cut = episode.truncated ? ` Only its first ${episode.steps.length} steps were kept.` : "";
    return [html("b", {}, "Before it began"), html("p", {}, `${size}.${cut}`), note("Step with the arrow keys, or click in the chart.")];
  }
  const { message } = step;
  const facts = [`Step ${done} of ${episode.steps.length}.`];
  if (message) {
    const trip = message.arrived_s === null ? "has not arrived" : `took ${(1000 * (message.arrived_s - step.at_s)).toFixed(1)} ms`;
    facts.push(`The message “${message.name}” from ${step.switch} to ${step.peer} ${trip}.`);
    if (message.repeats) facts.push(`It was sent ${message.repeats + 1} times, because no acknowledgement came in time.`);
  }
  return [html("b", {}, step.sentence ?? `${step.text}.`), note(facts.join(" "))];
}

export class Replay {
  episode = null;
  done = 0;
  #timer = null;

  constructor(markers, onChange) {
    Object.assign(this, { markers, onChange });
    const moves = { ArrowLeft: () => this.#seek(this.done - 1), ArrowRight: () => this.#seek(this.done + 1), Escape: () => this.close() };
    byId("replay-back").addEventListener("click", moves.ArrowLeft);
    byId("replay-next").addEventListener("click", moves.ArrowRight);
    byId("replay-close").addEventListener("click", moves.Escape);
    byId("replay-play").addEventListener("click", () => (this.#timer === null ? this.#play() : this.#stop()));
    byId("replay-position").addEventListener("input", (event) => this.#seek(Number(event.target.value)));
    addEventListener("keydown", (event) => this.episode && !event.target.matches("input, select") && moves[event.key]?.());
  }

  open(episode) {
    this.#show(episode);
    byId("replay-position").max = episode.steps.length;
    write(byId("replay-title"), `${episode.channel}: ${titleOf(episode)}`);
    this.showProgress = drawChart(byId("chart"), episode, (done) => this.#seek(done));
    this.#seek(0);
    byId("replay-play").focus();
  }

  close() {
    this.#stop();
    this.#show(null);
    this.markers.clear();
    this.onChange();
  }

  #show(episode) {
    this.episode = episode;
    byId("replay").hidden = !episode;
    byId("live").hidden = Boolean(episode);
    document.body.classList.toggle("replaying", Boolean(episode));
  }

  #play() {
    this.#go(this.done < this.episode.steps.length ? this.done + 1 : 1);
    if (this.done === this.episode.steps.length) return this.#stop();
    write(byId("replay-play"), "Pause");
    this.#timer = setTimeout(() => this.#play(), Number(byId("replay-pace").value));
  }

  #stop() {
    clearTimeout(this.#timer);
    this.#timer = null;
    write(byId("replay-play"), "Play");
  }

  #seek(done) {
    this.#stop();
    this.#go(Math.max(0, Math.min(done, this.episode.steps.length)));
  }

  #go(done) {
    this.done = byId("replay-position").value = done;
    byId("caption").replaceChildren(...caption(this.episode, done));
    this.showProgress(done);
    this.markers.clear();
    const step = this.episode.steps[done - 1];
    if (step?.message) this.markers.showStep(step, 0.75 * Number(byId("replay-pace").value));
    this.onChange();
  }
}
