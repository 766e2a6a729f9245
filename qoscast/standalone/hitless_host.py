"""`qoscast hitless`: the duplicate filter, on a host that the lab did not make."""

import json
import os
import re
import shutil
import socket
import sys
from collections.abc import Iterable

from qoscast.controller.model.errors import InputError, MachineError, error_context, unknown_name_error
from qoscast.controller.model.groups import parse_group
from qoscast.controller.model.units import SECOND, parse_time
from qoscast.mininet_topos.bootstrap import search_system_folders
from qoscast.mininet_topos.lab.commands import run, works
from qoscast.mininet_topos.lab.duplicate_filter import DEFAULT_TIMEOUT, filter_commands, run_nft, table_of

SHORTEST_TIMEOUT, LONGEST_TIMEOUT = SECOND, 3600 * SECOND
_ALLMULTICAST_WAS_OFF = "allmulticast_was_off"
"""An empty chain of this name tells `take_down` to turn the flag off again."""


def set_up(device: str, groups: Iterable[str], timeout: str | None) -> str:
    """Installs or replaces the interface's filter, and says what it does now."""
    numbered = sorted(set(map(parse_group, groups)))
    with error_context("--timeout"):
        remembered = DEFAULT_TIMEOUT if timeout is None else parse_time(timeout)
        if not SHORTEST_TIMEOUT <= remembered <= LONGEST_TIMEOUT:
            raise InputError("must be from 1s to 3600s")
    _check(device)
    if device not in _devices():
        raise unknown_name_error("interface", device, _devices())
    (link,) = json.loads(run(["ip", "-json", "link", "show", "dev", device]))
    if link["link_type"] != "ether":
        raise InputError(f"{device} is not an Ethernet interface, and the numbers go in Ethernet addresses")
    commands = filter_commands(device, numbered, remembered)
    if "ALLMULTI" not in link["flags"]:
        commands.append(f"add chain {table_of(device)} {_ALLMULTICAST_WAS_OFF}")
    run_nft(commands)
    # Each numbered frame has another multicast address, and a network card passes only those that it knows.
    run(["ip", "link", "set", "dev", device, "allmulticast", "on"])
    sent = f"the packets that it sends to {', '.join(numbered)}" if numbered else "none of its own packets"
    return f"{device} now drops the second copy of each numbered packet. It numbers {sent}."


def take_down(device: str) -> str:
    """Removes the interface's filter, also if the interface itself is gone."""
    _check(device)
    table = table_of(device).split()
    if not works(["nft", "list", "chain", *table, "numbering"]):
        return f"{device} has no duplicate filter."
    if device in _devices() and works(["nft", "list", "chain", *table, _ALLMULTICAST_WAS_OFF]):
        run(["ip", "link", "set", "dev", device, "allmulticast", "off"])
    run(["nft", "delete", "table", *table])
    return f"The duplicate filter of {device} is removed."


def _devices() -> list[str]:
    return [name for _, name in socket.if_nameindex()]


def _check(device: str) -> None:
    # The name becomes part of nft's commands.
    if not re.fullmatch(r"[\w.-]{1,15}", device, re.ASCII):
        raise InputError(
            f"{device[:50]!r}: an interface's name must be 1 to 15 letters, digits, '.', '-' or '_'"
        )
    if not sys.platform.startswith("linux"):
        raise MachineError("the duplicate filter needs Linux")
    if os.geteuid() != 0:
        raise MachineError("changing an interface needs root; run this with sudo")
    search_system_folders()
    for program, package in ("nft", "nftables"), ("ip", "iproute2"):
        if not shutil.which(program):
            raise MachineError(f"cannot find `{program}`; install the package {package}, and run this again")
