"""Protocols by name."""

from controller.model.errors import unknown
from controller.protocols.acsp import Acsp, LeastDelay
from controller.protocols.auto import Auto
from controller.protocols.dcmr import Dcmr
from controller.protocols.dcsp import Dcsp
from controller.protocols.protocol import Protocol

PROTOCOLS: dict[str, type[Protocol]] = {
    "auto": Auto,
    "acsp": Acsp,
    "dcsp": Dcsp,
    "dcmr": Dcmr,
    "spt": LeastDelay,
}


def protocol_name(name: object) -> str:
    folded = str(name).strip().casefold()
    if folded not in PROTOCOLS:
        raise unknown("protocol", str(name), PROTOCOLS)
    return folded
