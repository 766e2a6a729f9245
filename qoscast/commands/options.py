"""Options that several commands have."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])

PROTOCOL_HELP = (
    "auto, acsp, dcsp, dcmr, quorumcast, source-group, mrdc, mrdc-central, spt, search, pim-ssm, "
    "pim-ssm-cost, or your own FILE.py."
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


def list_option(*names: str, metavar: str, help: str) -> Callable[[Command], Command]:
    """An option that takes names with commas between them. Repeating it adds to the list."""
    return click.option(
        *names,
        multiple=True,
        callback=lambda context, option, values: ",".join(values) if values else None,
        metavar=metavar,
        help=f"{help} May be repeated.",
    )


def note_repeated_options(command: click.Command, words: list[str], parent: click.Context) -> None:
    """Says which options are given several times although they take one value. click keeps the last."""
    context = click.Context(command, parent, resilient_parsing=True)
    values, rest, given = command.make_parser(context).parse_args(list(words))
    for option, times in Counter(given).items():
        if times > 1 and isinstance(option, click.Option) and not option.multiple:
            if option.secondary_opts:
                note_last_counts(" or ".join(option.opts + option.secondary_opts))
            elif not option.is_flag:
                note_last_counts(option.opts[0], str(values[str(option.name)]))
    if isinstance(command, click.Group) and rest and (inner := command.get_command(context, rest[0])):
        note_repeated_options(inner, rest[1:], context)


def note_last_counts(option: str, value: str | None = None) -> None:
    last = "the last" if value is None else f"the last, {value[:60]!r},"
    click.echo(f"Note: {option} is given more than once; only {last} counts", err=True)


def dashboard_options(command: Command) -> Command:
    where = "Like --dashboard, at this address. By default 127.0.0.1:8653, or any free port."
    command = click.option("--dashboard-listen", metavar="[HOST:]PORT", help=where)(command)
    return click.option("--dashboard", is_flag=True, help="Serve the dashboard and the API.")(command)


def with_options(command: Command, options: list[Callable[[Command], Command]]) -> Command:
    """Applies the options as if they were written above the command as decorators, in this order."""
    for decorate in reversed(options):
        command = decorate(command)
    return command
