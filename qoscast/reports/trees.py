"""The run as steps: what happened, and each affected tree before and after."""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import atan2, degrees, sqrt

from controller.model.channel import Channel
from controller.model.layout import label, positions
from controller.model.network import Arc, Network
from controller.model.tree import Tree, trace
from controller.model.units import SECOND, format_delay, plain
from mininet_topos.playing.album import Picture
from mininet_topos.playing.director import Director, Entry

SIDE, MARGIN = 420, 34
MOST_LINKS_DRAWN, MOST_NAMES = 3000, 40
MOST_CHANNELS_A_STEP, MOST_LINES_A_STEP = 3, 14
MOST_SHAPES = 20_000
"""In all the drawings together."""


@dataclass(frozen=True)
class Spot:
    x: int
    y: int
    role: str
    name: str
    about: str


@dataclass(frozen=True)
class Drawing:
    caption: str
    kept: str
    new: str
    down: str
    arrows: list[tuple[int, int, int]]
    """Place and angle."""
    crosses: list[tuple[int, int]]
    spots: list[Spot]


@dataclass(frozen=True)
class Step:
    entries: list[Entry]
    more_entries: int
    pairs: list[tuple[Drawing, Drawing]]
    more_channels: int
    changed: bool


class Map:
    """The network itself, which the page holds once and every drawing refers to."""

    def __init__(self, network: Network, left_out: list[str]) -> None:
        self._network = network
        points = positions(network)
        top = max(y for _, y in points.values())
        self.points = {
            name: (round(MARGIN + x * SIDE), round(MARGIN + (top - y) * SIDE))
            for name, (x, y) in points.items()
        }
        self.width, self.height = SIDE + 2 * MARGIN, max(y for _, y in self.points.values()) + MARGIN
        self.scale = round(min(1, max(0.3, sqrt(30 / len(points)))), 2)
        self.links, self.dots, self.names = "", "", []
        if len(network.links) + len(points) <= MOST_LINKS_DRAWN:
            self.links = self._path([link.forward for link in network.links])
            self.dots = "".join(f"M{x} {y}h0" for x, y in self.points.values())
        else:
            left_out.append(
                "The network is too large to draw whole, so only trees and failed parts are drawn."
            )
        if len(points) <= MOST_NAMES:
            self.names = [(*point, label(name)) for name, point in self.points.items()]

    def draw(self, channel: Channel, when: str, picture: Picture, tree: Tree, earlier: Tree) -> Drawing:
        old = {arc.end for arc in earlier.arc_into.values()}
        arcs, down = (
            list(tree.arc_into.values()),
            sorted((k.forward for k in picture.down), key=lambda a: a.end),
        )
        roles = dict.fromkeys(tree.arc_into, "relay") | dict.fromkeys(
            sorted(s for s, _ in tree.members), "member"
        )
        sources = _as_then(self._network, channel, picture).sources
        roles |= {source.switch: "source" for source in sources if source.switch in self.points}
        roles |= dict.fromkeys(sorted(picture.failed_switches), "failed")
        hosts: dict[str, list[str]] = {}
        for end in sorted(tree.members):
            host = self._network.host_at.get(end)
            hosts.setdefault(end[0], []).append(host.name if host else f"port {end[1]}")
        named = not self.names and sum(role != "relay" for role in roles.values()) <= MOST_NAMES
        spots = []
        for switch, role in roles.items():
            about = f"{switch}: {role}"
            if switch in hosts:
                about = f"{switch}: {', '.join(hosts[switch])}, planned {format_delay(tree.delay_to(switch))}"
            spots.append(
                Spot(*self.points[switch], role, label(switch) if named and role != "relay" else "", about)
            )
        return Drawing(
            f"{channel.name} {when}: {len(tree.members)} served, {len(arcs)} links, cost {plain(tree.cost)}",
            self._path([arc for arc in arcs if arc.end in old]),
            self._path([arc for arc in arcs if arc.end not in old]),
            self._path(down),
            [self._middle(arc) for arc in arcs],
            [
                self._middle(arc)[:2]
                for arc in down
                if picture.failed_switches.isdisjoint((arc.switch, arc.peer))
            ],
            spots,
        )

    def _path(self, arcs: list[Arc]) -> str:
        return "".join(
            "M{} {}L{} {}".format(*self.points[arc.switch], *self.points[arc.peer]) for arc in arcs
        )

    def _middle(self, arc: Arc) -> tuple[int, int, int]:
        (x, y), (to_x, to_y) = self.points[arc.switch], self.points[arc.peer]
        return (x + to_x) // 2, (y + to_y) // 2, round(degrees(atan2(to_y - y, to_x - x)))


def steps(director: Director, drawing: Map, left_out: list[str]) -> list[Step]:
    assert director.album is not None
    story, network, found = director.story, director.stage.network, []
    # Switches read while something happened may show half of one tree and half of another.
    pictures = [
        each
        for each in director.album.pictures
        if all(entry.time >= each.finished for entry in story[each.told : each.told + 100])
    ]
    shapes = undrawn = 0
    trees: dict[str, Tree] = {}
    for before, after in pairwise(pictures):
        entries = sorted(story[before.told : after.told], key=lambda entry: entry.time)
        named, affected = {entry.details.get("channel") for entry in entries}, []
        for name, channel in director.channels.items():
            old = trees.get(name) or _tree(network, channel, before)
            new = trees[name] = _tree(network, channel, after)
            if old != new or name in named or len(director.channels) == 1:
                affected.append((channel, old, new))
        affected.sort(key=lambda each: each[1] == each[2])
        pairs = []
        for channel, old, new in affected[:MOST_CHANNELS_A_STEP]:
            size = len(old.arc_into) + len(new.arc_into) + len(before.down) + len(after.down)
            if shapes + size <= MOST_SHAPES:
                shapes += size
                pairs.append(
                    (
                        drawing.draw(channel, f"before, {_when(before)}", before, old, old),
                        drawing.draw(channel, f"after, {_when(after)}", after, new, old),
                    )
                )
        undrawn += len(affected) - len(pairs)
        more, changed = max(0, len(entries) - MOST_LINES_A_STEP), any(old != new for _, old, new in affected)
        found.append(Step(entries[:MOST_LINES_A_STEP], more, pairs, len(affected) - len(pairs), changed))
    if undrawn:
        left_out.append(f"{undrawn:,} pairs of trees are not drawn; each step says how many it lacks.")
    if director.album.full:
        left_out.append(
            "Trees were kept for the run's first events and its last. One step spans those between."
        )
    if missing := len(story) - (pictures[-1].told if pictures else 0):
        left_out.append(
            f"The last {missing:,} events have no trees, since the run ended before it came to rest."
        )
    return found


def _as_then(network: Network, channel: Channel, picture: Picture) -> Channel:
    """With the sources that its rules took then, if it has been given others since."""
    rules = picture.installed.get(channel.name, {})
    ends = sorted((switch, port) for switch, own in rules.items() for port, _ in own.inputs)
    then = tuple(dict.fromkeys(network.host_at[end] for end in ends if end in network.host_at))
    if set(then) <= set(channel.sources):
        return channel
    return replace(channel, source=then[0], other_sources=then[1:])


def _tree(network: Network, channel: Channel, picture: Picture) -> Tree:
    rules = picture.installed.get(channel.name, {})
    return trace(network, _as_then(network, channel, picture), rules, picture.down)


def _when(picture: Picture) -> str:
    return f"at {picture.finished / SECOND:.2f} s" if picture.finished else "at the start"
