// The lists of channels and of episodes.

import { KeyedList, byId, counted, html, plain, set, write } from "./dom.js";

export function channelList(onChoose) {
  const list = new KeyedList(byId("channels"), (channel) => channel.name, ({ name }) => {
    const element = html("button", {}, name);
    element.addEventListener("click", () => onChoose(name));
    return { element, update: ({ chosen }) => set(element, { "aria-pressed": chosen }) };
  });
  return (state, channel) => {
    list.show(state.channels.map((each) => ({ name: each.name, chosen: each === channel })));
    byId("channel-line").hidden = !channel;
    if (!channel) return;
    const { quorum, variation_bound: variation, protect } = channel.settings;
    const tree = state.trees.find((each) => each.channel === channel.name);
    const facts = [
      `${channel.group} from ${channel.sources.join(" and ")}`,
      `protocol\u00a0${channel.protocol}`,
      channel.rate_mbit ? `${plain(channel.rate_mbit)}\u00a0Mbit/s reserved` : "no bandwidth reserved",
      protect === "hitless" && "hitless",
      quorum && `serves\u00a0${counted(quorum, "member")} (quorum)`,
      variation && `delays differ by at most ${variation}`,
      `tree\u00a0cost\u00a0${plain(tree.cost)}`,
      protect === "hitless" && `second\u00a0tree\u00a0cost\u00a0${plain(tree.second_cost)}`,
    ];
    write(byId("channel-facts"), facts.filter(Boolean).join(" · "));
  };
}

// A swap that began an episode is in its title already.
export const titleOf = ({ title, swap_reason: reason }) => (title.includes(reason) ? title : `${title}; then a tree swap, to ${reason}`);

export function episodeList(onChoose) {
  const list = new KeyedList(byId("episodes"), (episode) => episode.id, ({ id, at_s: time }) => {
    const [title, size] = [html("span"), html("span", { class: "note" })];
    const button = html("button", {}, html("span", { class: "note" }, `${time.toFixed(1)} s`), title, size);
    button.addEventListener("click", () => onChoose(id));
    const update = (episode) => {
      set(button, { class: episode.kind, title: titleOf(episode) });
      write(title, titleOf(episode));
      write(size, `${counted(episode.messages, "message")} ▸`);
    };
    return { element: html("li", {}, button), update };
  });
  return (state, channel) => list.show(state.episodes.filter((each) => each.channel === channel?.name).reverse());
}
