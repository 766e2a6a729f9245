"""What a protected member sees of a failure."""

import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

from benchmarks.apart import in_namespaces
from benchmarks.cases import Case
from benchmarks.figures import Figure, Options
from benchmarks.lab import openflow as of
from benchmarks.lab.floor import FloorRig
from benchmarks.lab.gaps import duplicates, lost, outage
from benchmarks.lab.real import RealRig
from benchmarks.lab.rig import FINE_RATE, Rig
from benchmarks.lab.site import Site
from controller.model.channel import Channel
from controller.model.errors import MachineError
from controller.model.network import Link, Metrics, build_network
from controller.model.units import MS
from mininet_topos.lab.commands import wait_for
from mininet_topos.playing.stage import Span

DIRECT, AROUND = Metrics(4 * MS, cost=1), Metrics(3 * MS, cost=9)
BFD = 10 * MS
WATCH_SECONDS = 0.5
Trials = list[Span | None]
"""The packets around each failure; None if the stream did not come back."""


def failover(options: Options) -> list[Figure]:
    """1,000 packets a second cross three 4 ms links, each with a detour of two 3 ms links. 12 times, the next
    of the three loses carrier. The outage is the time between the packets on either side of the loss, by the
    kernel's timestamps. Nothing is subtracted: it includes the detour's extra 2 ms and the packets that were
    on the link. Losses and duplicates are counted for 0.5 s, through the change to the repaired tree.

    Floor: the same failures, with a fast-failover group installed beforehand and no controller at work.
    """
    return _compare(_triangles(3), options.count(12), bfd=None, times_floor=1.5)


def silent(options: Options) -> list[Figure]:
    """As `failover`, 6 times on one such link, which drops everything and keeps its carrier. BFD runs every
    10 ms, for the floor too.
    """
    return _compare(_triangles(1), options.count(6), BFD, times_floor=None)


def kill(options: Options) -> list[Figure]:
    """The stream of `silent`, without BFD. 6 times, the controller gets SIGKILL and starts again. The
    member's packets are watched until the new process is at rest.

    Floor: preinstalled rules, watched for as long while nothing happens. That is this machine's own noise.
    """
    case = _triangles(1)
    trials = in_namespaces(_kills, case, options.count(6))
    lengths = [(each.arrivals[-1] - each.arrivals[0]) / 1e9 for each in trials if each]
    return _figures("Longest gap", trials, in_namespaces(_calm, case, lengths), times_floor=None)


def _compare(case: Case, count: int, bfd: int | None, times_floor: float | None) -> list[Figure]:
    links = list(islice(cycle(case.network.links[::3]), count))
    real, floor = (in_namespaces(work, case, links, bfd) for work in (_real, _floor))
    return _figures("Outage", real, floor, times_floor)


def _figures(name: str, real: Trials, floor: Trials, times_floor: float | None) -> list[Figure]:
    if None in floor:
        raise MachineError("the preinstalled rules did not keep the stream")

    def both(measure: Callable[[Span], float]) -> tuple[list[float], list[float]]:
        return [measure(each) for each in real if each], [measure(each) for each in floor if each]

    gaps = both(lambda span: outage(span) / MS)
    return [
        Figure(name, "ms", *gaps, times_floor=times_floor, failures=real.count(None)),
        Figure("Lost", "packets", *both(lost)),
        Figure("Duplicates", "packets", *both(duplicates)),
    ]


def _triangles(count: int) -> Case:
    """Each has three links in turn: the direct one, and the two of its detour."""
    links = []
    for number in range(count):
        a, side, b = (f"s{2 * number + offset}" for offset in (1, 2, 3))
        links += [(a, b, DIRECT, DIRECT), (a, side, AROUND, AROUND), (side, b, AROUND, AROUND)]
    switches = [f"s{number}" for number in range(1, 2 * count + 2)]
    network = build_network(switches, links, {"h1": switches[0], "h2": switches[-1]})
    source, member = network.hosts
    channel = Channel("c", "239.1.1.1", source, 50 * MS, FINE_RATE, protect=True, optimize=True)
    return Case(network, channel, (member,))


def _fail(rig: Rig, link: Link, silently: bool) -> Span | None:
    emulation, (member,) = rig.emulation, rig.case.members
    event = partial(emulation.drop_link, link) if silently else partial(emulation.set_link, link, False)
    part = rig.across(rig.join_members(), event, WATCH_SECONDS).get(member)
    emulation.set_link(link, True)
    return part


def _real(site: Site, case: Case, links: list[Link], bfd: int | None) -> Trials:
    rig, trials = RealRig(site, case, bfd=bfd), []
    rig.send()
    rig.join_members()
    for link in links:
        rig.rest()
        # `optimize` brings the tree back to a link that has returned.
        wait_for(partial(_is_on_tree, rig, link), lambda: "the tree to take the direct link", 30)
        rig.rest()
        trials.append(_fail(rig, link, bfd is not None))
    return trials


def _is_on_tree(rig: RealRig, link: Link) -> bool:
    return link.forward in rig.tree().arc_into.values()


def _kills(site: Site, case: Case, count: int) -> Trials:
    rig = RealRig(site, case)
    rig.send()
    spans = rig.join_members()
    rig.rest()

    def restart() -> None:
        rig.stage.restart_controller()
        rig.rest()

    return [rig.across(spans, restart, 0).get(case.members[0]) for _ in range(count)]


def _floor(site: Site, case: Case, links: list[Link], bfd: int | None) -> Trials:
    rig, trials = _preinstalled(site, case, bfd), []
    for link in links:
        time.sleep(2.5 if bfd else WATCH_SECONDS)  # A BFD session that is down sends only once a second.
        trials.append(_fail(rig, link, bfd is not None))
    return trials


def _calm(site: Site, case: Case, lengths: list[float]) -> Trials:
    rig = _preinstalled(site, case, None)
    return [rig.across(rig.join_members(), lambda: None, each).get(case.members[0]) for each in lengths]


def _preinstalled(site: Site, case: Case, bfd: int | None) -> FloorRig:
    rig, links, (member,) = FloorRig(site, case, bfd), case.network.links, case.members
    groups, actions = {}, {member.switch: of.POP_TAG + of.output(member.port)}
    for direct, out, back in zip(links[::3], links[1::3], links[2::3], strict=True):
        groups[direct.forward.switch] = of.failover_group(1, [direct.forward.port, out.forward.port])
        actions |= {direct.forward.switch: of.to_group(1), back.forward.switch: of.output(back.forward.port)}
    source, group = case.channel.source, case.channel.group
    rules = groups.copy()
    rules[source.switch] += of.flow(of.stream_match(group, source.port, False), of.PUSH_TAG + of.to_group(1))
    for switch, port in (link.forward.far_end for link in links):
        rules[switch] = rules.get(switch, b"") + of.flow(of.stream_match(group, port, True), actions[switch])
    rig.install_messages(rules)
    rig.send()
    return rig
