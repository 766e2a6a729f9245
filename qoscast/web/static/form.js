// The form that adds or changes a channel. The server checks it, and the form shows the server's error.

import { call, channelPath, get } from "./api.js";
import { byId, html, write } from "./dom.js";

const LISTS = ["sources", "members"];
const CHANGE_NOTE = "A change is refused if a member would lose the stream. A new group or source starts the stream again.";

function firstFree(taken, nameOf) {
  for (let number = 1; ; number++) if (!taken.includes(nameOf(number))) return nameOf(number);
}

function suggestion({ channels }) {
  const groupOf = (number) => `239.1.${1 + Math.floor((number - 1) / 254)}.${1 + ((number - 1) % 254)}`;
  return {
    name: firstFree(channels.map((each) => each.name), (number) => `channel${channels.length + number}`),
    group: firstFree(channels.map((each) => each.group), groupOf),
    delay_bound: channels[0]?.settings.delay_bound ?? "50 ms",
    rate: "1 Mbit/s",
    protocol: "auto",
    protect: true,
  };
}

export class ChannelForm {
  #form = byId("channel-form");
  #fields = [...this.#form.elements].filter((field) => field.name);
  #changing = null;
  #shown = {};

  constructor(onDone) {
    byId("form-cancel").addEventListener("click", () => byId("channel-dialog").close());
    this.#form.addEventListener("submit", async (event) => {
      event.preventDefault();
      byId("form-submit").disabled = true;
      try {
        const channel = await this.#submit();
        byId("channel-dialog").close();
        onDone(channel.name);
      } catch (error) {
        write(byId("form-error"), error.message);
      }
      byId("form-submit").disabled = false;
    });
  }

  // Without a channel, the form adds a new one.
  async open(state, channel) {
    const { components } = await get("/openapi.json");
    const settings = channel?.settings ?? suggestion(state);
    const protocols = new Set([...components.schemas.ChannelSettings.properties.protocol.enum, settings.protocol]);
    this.#form.elements.protocol.replaceChildren(...[...protocols].map((name) => html("option", {}, name)));
    for (const field of this.#fields) field.value = [settings[field.name] ?? ""].flat().join(", ");
    this.#changing = channel?.name ?? null;
    this.#shown = this.#read();
    this.#form.elements.name.readOnly = Boolean(channel);
    const sends = state.status.mode !== "controller" ? "The lab sends a stream on it, and measures it at the hosts that join." : "";
    write(byId("form-title"), channel ? `Change ${channel.name}` : "Add a channel");
    write(byId("form-note"), channel ? CHANGE_NOTE : sends);
    write(byId("form-submit"), channel ? "Change" : "Add");
    write(byId("form-error"), "");
    byId("channel-dialog").showModal();
  }

  #read() {
    const valueOf = ({ name, value }) => {
      if (name === "protect" && value !== "hitless") return value === "true";
      if (!value.trim()) return null;
      return LISTS.includes(name) ? value.split(",").map((each) => each.trim()).filter(Boolean) : value.trim();
    };
    return Object.fromEntries(this.#fields.map((field) => [field.name, valueOf(field)]));
  }

  #submit() {
    const entries = Object.entries(this.#read());
    if (this.#changing === null) return call("POST", "/channels", Object.fromEntries(entries.filter(([, value]) => value !== null)));
    const changed = entries.filter(([key, value]) => JSON.stringify(value) !== JSON.stringify(this.#shown[key]));
    return call("PATCH", channelPath(this.#changing), Object.fromEntries(changed));
  }
}
