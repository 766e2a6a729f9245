"""The commands and their options. Each imports its work only when it runs, so `--help` stays quick."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from controller.model.errors import QoscastError
from qoscast.exits import INTERRUPTED, report_error

Command = TypeVar("Command", bound=Callable[..., Any])

PROTOCOL_HELP = "auto, acsp, dcsp, dcmr, quorumcast, source-group, mrdc, mrdc-central or spt."
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> None:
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

    A TOPOLOGY is a file, waxman:nodes=20,degree=4,seed=1 or topohub:topozoo/Abilene.
    """


def scenario_options(command: Command) -> Command:
    for decorate in reversed(
        [
            click.argument("scenario", required=False, type=click.Path(path_type=Path)),
            click.option("--topology", metavar="TOPOLOGY", help="Replaces the scenario's topology."),
            click.option("--protocol", metavar="NAME", help=f"For every channel: {PROTOCOL_HELP}"),
            click.option("--seed", type=int, help="For the Waxman network and for random picks."),
            click.option(
                "--signalling",
                type=click.Choice(["wire", "direct"], case_sensitive=False),
                default="wire",
                help="Whether the agents' messages cross the links (default) or stay in the controller.",
            ),
            click.option(
                "--report", metavar="DIR", type=click.Path(path_type=Path), help="Write DIR/report.json."
            ),
            click.option("--protect/--no-protect", default=None, help="Detours, for every channel."),
            click.option(
                "--chaos",
                type=click.IntRange(0, 10**6),
                default=0,
                metavar="N",
                help="After the scenario's events, N random ones, with the invariants checked between.",
            ),
            json_option,
        ]
    ):
        command = decorate(command)
    return command


@main.command()
@scenario_options
@click.option("--cli", is_flag=True, help="Open the Mininet prompt, after the scenario's own events.")
@click.option("--check", is_flag=True, help="Set up, say what this machine supports, and exit.")
def lab(cli: bool, check: bool, **options: Any) -> int:
    """Run a scenario, or the demo, on real switches. Needs root."""
    from qoscast.runs import Request, run_lab

    python = [sys.executable, "-m", "qoscast"]
    command = [
        *(python if sys.argv[0].endswith("__main__.py") else [str(Path(sys.argv[0]).absolute())]),
        *sys.argv[1:],
    ]
    return run_lab(Request(**options), cli, check, command)


@main.command()
@scenario_options
def sim(**options: Any) -> int:
    """Run a scenario, or the demo, in the simulator."""
    from qoscast.runs import Request, run_sim

    return run_sim(Request(**options))


@main.command()
@click.argument("topology")
@click.option("--source", required=True, metavar="A[,B]", help="One switch, or several.")
@click.option("--members", required=True, metavar="A,B,...", help="Switches, separated by commas.")
@click.option("--delay-bound", required=True, metavar="TIME", help="Such as 40ms.")
@click.option("--rate", metavar="RATE", help="Use only links with room for this, such as 2Mbit.")
@click.option("--quorum", type=int, metavar="K", help="Serve only K of the members.")
@click.option("--variation-bound", metavar="TIME", help="The most that members' delays may differ by.")
@click.option(
    "--costs", type=click.Choice(["convex", "integer"]), default="convex", help="MRDC's route search."
)
@click.option("--protocol", default="auto", metavar="NAME", help=PROTOCOL_HELP)
@json_option
def route(as_json: bool, **options: Any) -> int:
    """Build one tree and print it."""
    from qoscast.route import Question, run_route

    return run_route(Question(**options), as_json)


@main.command()
@click.argument("topology")
@click.option("--json", "as_json", is_flag=True, help="Print it in the native format.")
def topo(topology: str, as_json: bool) -> None:
    """Summarise a topology."""
    from qoscast.topo import run_topo

    run_topo(topology, as_json)
