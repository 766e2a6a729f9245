"""The commands that build trees."""

from typing import Any

import click

from qoscast.commands.options import PROTOCOL_HELP, json_option


@click.command()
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


COMMANDS = [route]
