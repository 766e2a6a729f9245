"""Options that several commands have."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

PROTOCOL_HELP = (
    "auto, acsp, dcsp, dcmr, quorumcast, source-group, mrdc, mrdc-central, spt, search, or your own FILE.py."
)
app_option = click.option(
    "--app",
    "apps",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Run your own os-ken app beside qoscast's. May be repeated.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def dashboard_options(command: Command) -> Command:
    where = "Like --dashboard, at this address. By default 127.0.0.1:8653, or any free port."
    command = click.option("--dashboard-listen", metavar="[HOST:]PORT", help=where)(command)
    return click.option("--dashboard", is_flag=True, help="Serve the dashboard and the API.")(command)


def with_options(command: Command, options: list[Callable[[Command], Command]]) -> Command:
    """Applies the options as if they were written above the command as decorators, in this order."""
    for decorate in reversed(options):
        command = decorate(command)
    return command
