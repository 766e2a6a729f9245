"""`lab` and `sim`."""

import sys
from pathlib import Path
from typing import Any

import click

from qoscast.commands.options import (
    PROTOCOL_HELP,
    Command,
    app_option,
    dashboard_options,
    json_option,
    with_options,
)


def scenario_options(command: Command) -> Command:
    return with_options(
        command,
        [
            click.argument("scenario", required=False, type=click.Path(path_type=Path)),
            click.option("--topology", metavar="TOPOLOGY", help="Replaces the scenario's topology."),
            click.option("--protocol", metavar="NAME", help=f"For every channel: {PROTOCOL_HELP}"),
            click.option(
                "--seed", type=int, help="The seed of a random (Waxman) network and of random choices."
            ),
            click.option(
                "--signalling",
                type=click.Choice(["wire", "direct"], case_sensitive=False),
                default="wire",
                help="Protocol messages cross the links (wire, the default), or stay in the controller.",
            ),
            click.option(
                "--report",
                metavar="DIR",
                type=click.Path(path_type=Path),
                help="Write report.html and report.json in DIR.",
            ),
            click.option(
                "--protect/--no-protect",
                default=None,
                help="Prepare backup paths (detours) for every channel, or not.",
            ),
            click.option(
                "--hitless",
                is_flag=True,
                help="Send every channel on two separate trees, so that a failure loses no packet.",
            ),
            click.option(
                "--chaos",
                type=click.IntRange(0, 10**6),
                default=0,
                metavar="N",
                help="After the scenario's events, play N random ones, and check the trees between them.",
            ),
            json_option,
        ],
    )


@click.command()
@scenario_options
@click.option("--cli", is_flag=True, help="Open the Mininet prompt, after the scenario's own events.")
@click.option("--check", is_flag=True, help="Set up, say what this machine supports, and exit.")
@click.option(
    "--capture",
    nargs=2,
    multiple=True,
    metavar="A B",
    help="Record the link between two switches, or a host and its switch, in a packet capture (pcap) file "
    "beside the report. "
    "May be repeated.",
)
@click.option(
    "--capture-limit",
    type=click.IntRange(1, 10**6),
    default=100,
    metavar="MB",
    help="The largest size of each pcap file, in megabytes; 100 by default.",
)
@click.option(
    "--keep-awake",
    is_flag=True,
    help="Keep the processors from sleeping. It costs power, and gives better timing in a virtual machine.",
)
@app_option
@dashboard_options
def lab(cli: bool, check: bool, dashboard: bool, dashboard_listen: str | None, **options: Any) -> int:
    """Run a scenario, or the demo, on real switches. Needs root."""
    from qoscast.runs.lab import run_lab
    from qoscast.runs.request import Request
    from qoscast.web.launch import Dashboard

    python = [sys.executable, "-m", "qoscast"]
    command = [
        *(python if sys.argv[0].endswith("__main__.py") else [str(Path(sys.argv[0]).absolute())]),
        *sys.argv[1:],
    ]
    return run_lab(Request(**options), cli, check, command, Dashboard.if_asked(dashboard, dashboard_listen))


@click.command()
@scenario_options
@click.option(
    "--cli", is_flag=True, help="Run in real time, and open a prompt after the scenario's own events."
)
@dashboard_options
def sim(cli: bool, dashboard: bool, dashboard_listen: str | None, **options: Any) -> int:
    """Run a scenario, or the demo, in the simulator. With --dashboard or --cli it runs in real time."""
    from qoscast.runs.request import Request
    from qoscast.runs.sim import run_sim

    if cli or dashboard or dashboard_listen is not None:
        from qoscast.runs.live_sim import run_live_sim
        from qoscast.web.launch import Dashboard

        return run_live_sim(Request(**options), cli, Dashboard.if_asked(dashboard, dashboard_listen))
    return run_sim(Request(**options))


COMMANDS = [lab, sim]
