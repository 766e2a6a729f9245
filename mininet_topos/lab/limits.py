"""The largest scenario that the lab accepts."""

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.scenarios.scenario import Scenario

MAX_SWITCHES, MAX_HOSTS, MAX_STREAMS = 500, 1000, 200
MAX_PACKETS = 20_000_000
"""One stream may have this many packets. The lab keeps the times of each in memory."""


def check_size(scenario: Scenario) -> None:
    streams = scenario.busiest_streams
    for what, count, limit in (
        ("switches", len(scenario.network.switches), MAX_SWITCHES),
        ("hosts", len(scenario.network.hosts), MAX_HOSTS),
        ("sources with traffic", sum(len(stream.channel.sources) for stream in streams), MAX_STREAMS),
        (
            "packets in a stream",
            max((scenario.duration // s.interval for s in streams), default=0),
            MAX_PACKETS,
        ),
    ):
        if count > limit:
            raise InputError(f"{scenario.name}: {count:,} {what} are over the lab's limit of {limit:,}")
