"""`controller`."""

from pathlib import Path

import click

from qoscast.commands.options import app_option, dashboard_options


@click.command()
@click.argument("config", required=False)
@click.option(
    "--listen",
    default="127.0.0.1:6653",
    show_default=True,
    metavar="HOST:PORT",
    help="Where switches connect.",
)
@click.option(
    "--state",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Where to save what a restart needs.  [default: in ~/.local/state/qoscast/]",
)
@app_option
@dashboard_options
def controller(
    config: str | None,
    listen: str,
    state: Path | None,
    apps: tuple[Path, ...],
    dashboard: bool,
    dashboard_listen: str | None,
) -> None:
    """Serve your own Mininet script, or other OpenFlow 1.3 switches.

    It finds the switches, links and hosts by itself. CONFIG may give channels, delays and capacities; a
    scenario or a topology will also do.
    """
    from qoscast.standalone.run import run_controller
    from qoscast.web.launch import Dashboard

    run_controller(config, listen, state, apps, Dashboard.if_asked(dashboard, dashboard_listen))


COMMANDS = [controller]
