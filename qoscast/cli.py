"""The `qoscast` command."""

import gc
import re
from importlib import import_module
from pkgutil import iter_modules

import click

from qoscast import commands
from qoscast.commands.options import note_repeated_options
from qoscast.controller.model.errors import QoscastError
from qoscast.exit_codes import INTERRUPTED, report_error
from qoscast.terms import abbreviations_in, protocol_terms, term_lines

YOUNG_OBJECTS = 50_000
"""Allocations between garbage collections. At Python's 700, they take a third of a large network's time."""


class Commands(click.Group):
    """Runs a subcommand, and turns its result or its error into the exit status."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            note_repeated_options(command, words, ctx)
        return name, command, words

    def invoke(self, ctx: click.Context) -> None:
        gc.set_threshold(YOUNG_OBJECTS)
        try:
            ctx.exit(super().invoke(ctx) or 0)
        except QoscastError as error:
            ctx.exit(report_error(error))
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="qoscast", message="qoscast %(version)s")
def main() -> None:
    """Delay-bounded multicast with fault recovery, on OpenFlow switches and in a simulator.

    A TOPOLOGY is a file, a random network such as waxman:nodes=20,degree=4,seed=1, or a real one such as
    topohub:topozoo/Abilene.
    """


def explain_terms(command: click.Command) -> None:
    """Ends the help of a command, and of its subcommands, with the abbreviations and protocols in it."""
    helps = {each.name: each.help or "" for each in command.params if isinstance(each, click.Option)}
    protocols = protocol_terms(re.findall(r"[\w-]+", helps.get("protocol", "")))
    if terms := {**protocols, **abbreviations_in(" ".join([command.help or "", *helps.values()]))}:
        command.epilog = "\n".join(["\b", "Terms:", *term_lines(terms, 76)])  # click keeps these lines.
    for subcommand in command.commands.values() if isinstance(command, click.Group) else ():
        explain_terms(subcommand)


for module in iter_modules(commands.__path__):
    for command in getattr(import_module(f"{commands.__name__}.{module.name}"), "COMMANDS", ()):
        main.add_command(command)
explain_terms(main)
