"""Background load: bandwidth that others have reserved. It is only in the ledger, and sends no packets."""

import random
import re
from collections.abc import Iterator

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Arc, Network, SwitchPort
from qoscast.controller.model.units import SECOND, format_delay, format_rate, parse_rate, plain
from qoscast.mininet_topos.scenarios.scenario import SetBackground, links_between
from qoscast.mininet_topos.scenarios.schema import MAX_EVENTS, BackgroundEntry


def _load_on(arc: Arc, text: str) -> int:
    if not text.endswith("%"):
        return 0 if re.fullmatch(r"0+(\.0*)?\s*([kmgt]?(bit|bps|bit/s)?)", text.lower()) else parse_rate(text)
    number = text.removesuffix("%").strip()
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?", number) or float(number) > 100:
        raise InputError(f"a load is a rate or 0% to 100%, not {text}")
    return round(arc.bandwidth * float(number) / 100)


def background_changes(
    network: Network, entry: BackgroundEntry, start: int, end: int, rng: random.Random
) -> Iterator[tuple[int, SetBackground]]:
    links = links_between(network, *entry.link) if entry.link else network.links
    arcs = [arc for link in links for arc in link.arcs]
    if len(entry.load) not in (1, 2):
        raise InputError("load is one value, like 30% or 3Mbit, or a range, like [30%, 100%]")
    if entry.every is not None and (
        len(entry.load) == 1 or entry.every == 0 or end - start >= entry.every * MAX_EVENTS
    ):
        raise InputError(f"every needs a range of loads, and makes at most {MAX_EVENTS:,} changes")

    def draw(arc: Arc) -> int:
        low, high = _load_on(arc, entry.load[0]), _load_on(arc, entry.load[-1])
        return low + round(rng.random() * (high - low))

    loads = [
        each if each.endswith("%") or not arcs else format_rate(_load_on(arcs[0], each))
        for each in entry.load
    ]
    where = f"link {links[0]}" if entry.link else "every link"
    varying = f", changing about every {plain(entry.every / SECOND)} s" if entry.every else ""
    text = f"background load on {where} is {' to '.join(loads)}{varying}"
    keys: dict[str, object] = {"load": list(entry.load)}
    keys |= {"link": list(entry.link)} if entry.link else {}
    keys |= {"every": format_delay(entry.every)} if entry.every else {}
    yield start, SetBackground({arc.switch_port: draw(arc) for arc in arcs}, text, keys)
    time = start
    while entry.every and arcs and (time := time + round(rng.expovariate(1 / entry.every))) < end:
        arc = arcs[int(rng.random() * len(arcs))]
        yield time, SetBackground({arc.switch_port: draw(arc)})


def without_superseded(
    changes: list[tuple[int, int, SetBackground]],
) -> Iterator[tuple[int, SetBackground]]:
    """Drops the changes that an earlier event would make to links that a later event has since set. Each
    change is given with its time and its event's number."""
    owner: dict[SwitchPort, int] = {}
    for time, event, change in sorted(changes, key=lambda each: each[:2]):
        if change.text:
            owner.update(dict.fromkeys(change.loads, event))
        if all(owner[switch_port] == event for switch_port in change.loads):
            yield time, change
