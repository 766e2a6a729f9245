"""The state as Prometheus metrics. What was not measured has no sample."""

from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from qoscast.controller.model.units import MBIT
from qoscast.web.models import State

Samples = Iterable[tuple[list[str], float | None]]
_SECONDS = 0.001
_MEASURED = (
    ("rate_bits_per_second", "rate_mbit", MBIT, "Measured rate at a member"),
    ("delay_seconds", "delay_ms", _SECONDS, "Measured median delay over the last second"),
    ("longest_gap_seconds", "longest_gap_ms", _SECONDS, "Longest pause since the member joined"),
    ("received_packets_total", "received", 1, "Packets since the member joined"),
    ("duplicate_packets_total", "duplicates", 1, "Duplicates since the member joined"),
    ("lost_packets", "lost", 1, "Packets missing since the member joined; falls if one comes late"),
)


def _family(name: str, meaning: str, labels: list[str], samples: Samples, scale: float = 1) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"qoscast_{name}", meaning, labels=labels)
    for values, value in samples:
        if value is not None:
            family.add_metric(values, value * scale)
    return family


class _Metrics(Collector):
    """Yields the measurements and, while the controller is up, the controller's own figures."""

    def __init__(self, state: State) -> None:
        self._state = state

    def collect(self) -> Iterator[Metric]:
        status, members = self._state.status, self._state.members
        yield _family("controller_up", "Whether the controller runs", [], [([], status.controller == "up")])
        for name, key, scale, meaning in _MEASURED:
            samples = (
                ([m.channel, m.host, m.measured.at], getattr(m.measured, key)) for m in members if m.measured
            )
            yield _family(f"member_{name}", meaning, ["channel", "host", "at"], samples, scale)
        if status.controller == "up":
            yield from self._controller_metrics()

    def _controller_metrics(self) -> Iterator[Metric]:
        state, status = self._state, self._state.status
        for name, total, down in (
            ("switches", status.switches, len(status.switches_down)),
            ("links", status.links, len(status.links_down)),
        ):
            yield _family(
                name, f"The {name}, by state", ["state"], [(["up"], total - down), (["down"], down)]
            )
        sent = (([name], count) for name, count in status.messages.items())
        yield _family("messages_total", "Protocol messages", ["name"], sent)
        bounds = (([each.name], each.delay_bound_ms) for each in state.channels)
        yield _family("channel_delay_bound_seconds", "A channel's bound", ["channel"], bounds, _SECONDS)
        costs = (([tree.channel], tree.cost) for tree in state.trees)
        yield _family("tree_cost", "The cost of the tree and of the detours in use", ["channel"], costs)
        costs = (([tree.channel], tree.second_cost) for tree in state.trees if tree.second_links)
        yield _family("second_tree_cost", "The cost of a hitless channel's second tree", ["channel"], costs)
        states = Counter((each.channel, each.standing.value) for each in state.members)
        counts = ((list(key), count) for key, count in states.items())
        yield _family("members", "Members, by standing", ["channel", "standing"], counts)
        levels = Counter((each.channel, each.protection.value) for each in state.members if each.protection)
        counts = ((list(key), count) for key, count in levels.items())
        yield _family("members_by_protection", "Members, by protection", ["channel", "protection"], counts)
        planned = (([each.channel, each.host], each.planned_delay_ms) for each in state.members)
        yield _family("member_planned_delay_seconds", "Planned delay", ["channel", "host"], planned, _SECONDS)
        for name in "reserved", "reservable":
            rates = (([r.link, r.switch, r.peer], getattr(r, f"{name}_mbit")) for r in state.reservations)
            meaning = f"Bandwidth that is {name}, on links that have a load"
            yield _family(f"link_{name}_bits_per_second", meaning, ["link", "switch", "peer"], rates, MBIT)


def exposition(state: State) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Metrics(state))
    return generate_latest(registry)
