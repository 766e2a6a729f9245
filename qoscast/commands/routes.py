"""`route` and `compare`."""

from pathlib import Path
from typing import Any

import click

from qoscast.commands.options import PROTOCOL_HELP, Command, json_option, list_option, with_options
from qoscast.controller.model.errors import InputError

CENTRAL_HELP = "Also exact, and the papers' older methods dkpp, dsph, dcmt, rimqos, jia, best-spt and imp."


def tree_options(command: Command) -> Command:
    return with_options(
        command,
        [
            list_option("--source", metavar="A[,B]", help="One switch, or several."),
            list_option(
                "--members", metavar="A,B,...", help="Switches. By default, those that a SteinLib file marks."
            ),
            click.option("--rate", metavar="RATE", help="Use only links with this bandwidth, such as 2Mbit."),
            click.option("--quorum", type=int, metavar="K", help="Serve only K of the members."),
            click.option(
                "--variation-bound", metavar="TIME", help="The most that members' delays may differ by."
            ),
            click.option(
                "--costs",
                type=click.Choice(["convex", "integer"]),
                default="convex",
                help="The kind of link costs that MRDC's path search assumes.",
            ),
            click.option(
                "--protect",
                is_flag=True,
                help="Plan backup paths (detours). auto and search then prefer protection to low cost.",
            ),
            click.option(
                "--hitless",
                is_flag=True,
                help="Like --protect, with a second tree for a copy of each packet.",
            ),
            click.option("--seed", type=int, help="The seed of the random choices that search makes."),
            click.option(
                "--steps", type=click.IntRange(0, 10**8), metavar="N", help="How many steps search may take."
            ),
            click.option(
                "--time-limit", default="60s", metavar="TIME", help="How long exact may run; 60s by default."
            ),
            json_option,
        ],
    )


@click.command()
@click.argument("topology")
@click.option(
    "--delay-bound",
    required=True,
    metavar="TIME",
    help="The longest delay from source to member, such as 40ms.",
)
@click.option("--protocol", default="auto", metavar="NAME", help=f"{PROTOCOL_HELP} {CENTRAL_HELP}")
@click.option("--plot", metavar="FILE", type=click.Path(path_type=Path), help="Draw it, as .png or .svg.")
@tree_options
def route(protocol: str, plot: Path | None, as_json: bool, **options: Any) -> int:
    """Build one tree and print it."""
    from qoscast.route import RouteOptions, run_route

    return run_route(RouteOptions(**options), protocol, plot, as_json)


@click.command()
@click.argument("topology", metavar="SCENARIO|TOPOLOGY")
@list_option("--protocols", metavar="A,B,...", help="By default, all that can handle this input.")
@click.option("--delay-bound", metavar="TIME", help="With this, the argument is a topology.")
@click.option("--csv", metavar="FILE", type=click.Path(path_type=Path), help="Also write the table there.")
@tree_options
@click.pass_context
def compare(
    context: click.Context, /, protocols: str | None, csv: Path | None, as_json: bool, **options: Any
) -> None:
    """Run several protocols side by side, on a scenario in the simulator or on one tree."""
    from qoscast.compare import compare_on_scenario, compare_on_tree, present
    from qoscast.route import RouteOptions

    names = None if protocols is None else [name.strip() for name in protocols.split(",") if name.strip()]
    if names == []:
        raise InputError("--protocols: name at least one")
    if options["delay_bound"] is not None:
        present(lambda: compare_on_tree(RouteOptions(**options).load(), names), csv, as_json)
        return
    for key in options.keys() - {"topology", "seed"}:
        if context.get_parameter_source(key) is click.core.ParameterSource.COMMANDLINE:
            raise InputError("--delay-bound: is required to compare on a topology")
    present(lambda: compare_on_scenario(options["topology"], options["seed"], names), csv, as_json)


COMMANDS = [route, compare]
