"""Options that several commands have."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

PROTOCOL_HELP = (
    "auto, acsp, dcsp, dcmr, quorumcast, source-group, mrdc, mrdc-central, spt, search, or your own FILE.py."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def with_options(command: Command, options: list[Callable[[Command], Command]]) -> Command:
    """As if they stood above it as decorators, in this order."""
    for decorate in reversed(options):
        command = decorate(command)
    return command
