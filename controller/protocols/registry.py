"""Protocols by name, and which of them a channel's keys call for."""

from pathlib import Path

from controller.model.channel import Channel, Rejoin
from controller.model.errors import InputError, unknown
from controller.protocols.acsp import Acsp, LeastDelay
from controller.protocols.auto import Auto
from controller.protocols.custom import load_protocol
from controller.protocols.dcmr import Dcmr
from controller.protocols.dcsp import Dcsp
from controller.protocols.mrdc import CentralMrdc, Mrdc
from controller.protocols.protocol import Protocol
from controller.protocols.quorumcast import Quorumcast
from controller.protocols.source_group import SourceGroup

PROTOCOLS: dict[str, type[Protocol]] = {
    "auto": Auto,
    "acsp": Acsp,
    "dcsp": Dcsp,
    "dcmr": Dcmr,
    "quorumcast": Quorumcast,
    "source-group": SourceGroup,
    "mrdc": Mrdc,
    "mrdc-central": CentralMrdc,
    "spt": LeastDelay,
    "search": Auto,
}

CENTRAL = ("exact", "dkpp", "dsph", "dcmt", "rimqos", "jia", "best-spt", "imp")
"""Planners and baselines, which have no agents."""
OPTIMIZED = ("auto", "search")
"""These choose their agents by the channel's keys, and have `optimize` on unless it is turned off."""


def optimizes_by_default(protocol: str, variation_bound: int | None) -> bool:
    return protocol in OPTIMIZED and variation_bound is None


def protocol_name(name: object) -> str:
    """A file's name passes as it is, and is not opened here."""
    folded = str(name).strip().casefold()
    if is_file(folded):
        return str(name).strip()
    if folded in CENTRAL:
        raise InputError(f"{folded} plans single trees, with `route` and `compare`; it cannot run a channel")
    if folded not in PROTOCOLS:
        raise unknown("protocol", str(name), PROTOCOLS)
    return folded


def is_file(protocol: str) -> bool:
    return protocol.casefold().endswith(".py")


def protocol_or_file(name: str, folder: Path | None) -> str:
    """Runs a user's file, found from `folder`, and gives its full path. Without a folder, none is allowed."""
    if not is_file(name := protocol_name(name)):
        return name
    if folder is None or "\0" in name:
        raise unknown("protocol", name, PROTOCOLS)
    load_protocol(path := str((folder / name).absolute()))
    return path


def resolve(channel: Channel) -> str:
    """The protocol that runs the channel. Raises if its keys and its protocol do not go together."""
    needs = {
        "quorumcast": ("a quorum", channel.quorum is not None),
        "source-group": ("several sources", bool(channel.other_sources)),
        "mrdc": ("a variation bound", channel.variation_bound is not None),
    }
    called_for = {name: what for name, (what, given) in needs.items() if given}
    if len(called_for) > 1:
        raise InputError(f"no protocol handles {' and '.join(called_for.values())} together")
    if channel.variation_bound is not None and (channel.optimize or channel.protocol == "search"):
        raise InputError("search and optimize cannot keep a variation bound")
    name = next(iter(called_for), channel.protocol) if channel.protocol in OPTIMIZED else channel.protocol
    family = name.removesuffix("-central")
    for wanted, what in called_for.items():
        if family != wanted:
            raise InputError(f"{name} cannot handle {what}; use {wanted} or auto")
    if family in ("quorumcast", "mrdc") and not called_for:
        raise InputError(f"{name} needs {needs[family][0]}")
    if family in needs and (channel.rejoin is Rejoin.SUBTREE or channel.setup_limit is not None):
        raise InputError(f"{name} has neither setup_limit nor rejoin: subtree")
    return name


def protocol_for(channel: Channel) -> type[Protocol]:
    """For a channel that `resolve` has accepted."""
    name = channel.protocol
    if name in OPTIMIZED and (channel.quorum or channel.other_sources or channel.variation_bound is not None):
        name = resolve(channel)
    return PROTOCOLS.get(name) or load_protocol(name)
