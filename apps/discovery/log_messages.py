"""How the stand-alone controller describes what it finds, and what it cannot enforce."""

from collections.abc import Iterator

from qoscast.controller.config.standalone import ArcConfig, StandaloneConfig
from qoscast.controller.discovery.probes import FULL_FRAME
from qoscast.controller.discovery.topology_db import TopologyDb
from qoscast.controller.forwarding.capabilities import MAX_PORTS, SwitchFeatures
from qoscast.controller.forwarding.rules import FIRST_HOST_METER, FIRST_STREAM_METER
from qoscast.controller.model.network import Link
from qoscast.controller.model.units import MBIT, format_delay, format_rate

VIRTUAL_SPEED = 10_000 * MBIT


def general_limits(settings: StandaloneConfig) -> Iterator[str]:
    """Yields the limits that apply on every network that the lab did not build."""
    yield (
        "priority: no queues are set up. A reservation keeps other channels off its bandwidth, but unicast "
        "and best-effort traffic can still use it"
    )
    yield "variation bound: links cannot add delay on purpose, so only the choice of paths can keep it"
    if not settings.bfd:
        yield (
            "BFD: a link that fails while its ports stay up is found only after seconds, and gets no "
            "detour meanwhile. Turn BFD on in the switches, and set `bfd: true`"
        )
    yield (
        "checksums: on Open vSwitch's userspace datapath, hosts drop UDP and TCP unless each sender runs "
        "`ethtool -K INTERFACE tx off`"
    )


def shortcomings(switch: str, features: SwitchFeatures) -> Iterator[str]:
    if not features.copies:
        yield f"switch {switch} has no groups of type ALL, so it cannot carry multicast and is not used"
        return
    if not features.fails_over:
        yield f"switch {switch} has no fast-failover groups: no detour starts there"
    unlimited = "what its hosts flood or send to the controller is not limited"
    if not features.last_meter:
        yield f"switch {switch} has no meters: its sources are not held to their rates, and {unlimited}"
    elif features.last_meter < max(FIRST_HOST_METER, FIRST_STREAM_METER) + MAX_PORTS:
        yield f"switch {switch} has few meters, or none that count packets: {unlimited}"


def link_name(topology_db: TopologyDb, link: Link) -> str:
    return "link " + " - ".join(topology_db.describe(arc.switch_port) for arc in link.arcs)


def _capacity_source(topology_db: TopologyDb, link: Link, given: ArcConfig) -> str:
    if given.bandwidth or topology_db.settings.bandwidth:
        return "configured"
    return (
        "from its ports" if any(topology_db.ports[arc.switch_port].speed for arc in link.arcs) else "assumed"
    )


def link_summary(topology_db: TopologyDb, link: Link) -> str:
    given = topology_db.configured_arcs().get(link.forward.switch_port, ArcConfig())
    delays = " / ".join(dict.fromkeys(format_delay(arc.least_delay) for arc in link.arcs))
    rates = " / ".join(dict.fromkeys(format_rate(arc.bandwidth) for arc in link.arcs))
    delay_source = "measured" if given.delay is None else "configured"
    capacity_source = _capacity_source(topology_db, link, given)
    return f"{link_name(topology_db, link)}: {delays} {delay_source}, {rates} {capacity_source}"


def capacity_warning(topology_db: TopologyDb, link: Link) -> str:
    given = topology_db.configured_arcs().get(link.forward.switch_port, ArcConfig())
    if (
        _capacity_source(topology_db, link, given) != "from its ports"
        or link.forward.bandwidth != VIRTUAL_SPEED
    ):
        return ""
    return (
        "capacity: a virtual port reports 10 Gbit/s whatever its real rate is. If links are slower, give "
        "`bandwidth` in the configuration, or too much will be reserved"
    )


def too_small(topology_db: TopologyDb, link: Link) -> str:
    return (
        f"MTU: {link_name(topology_db, link)}, and perhaps others, drop a frame of {FULL_FRAME:,} bytes, "
        "which is a stream's full packet with its VLAN tag. Raise the links' MTU, or send smaller packets"
    )


def slower(link: str, measured: int, planned: int) -> str:
    return (
        f"probes take {format_delay(measured)} on {link}, which is planned at {format_delay(planned)}: it is "
        "full, or slower than was thought, and members behind it may miss their bound"
    )
