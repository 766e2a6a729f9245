"""`reproduce`."""

from pathlib import Path
from typing import Any

import click

from qoscast.commands.options import json_option

MAX_RUNS = 1000


@click.command()
@click.argument("names", nargs=-1, metavar="[EXPERIMENT]...")
@click.option("--quick", is_flag=True, help="Few runs and points, for a first look. The default.")
@click.option("--medium", is_flag=True, help="More of both: the table in docs/experiments.md.")
@click.option("--full", is_flag=True, help="The papers' own numbers of runs. This takes days.")
@click.option(
    "--runs", type=click.IntRange(1, MAX_RUNS), metavar="N", help="Replaces the mode's runs per point."
)
@click.option("--seed", type=int, default=1, help="The seed of the random networks; 1 by default.")
@click.option("--out", metavar="DIR", type=click.Path(path_type=Path), help="results/MODE by default.")
@click.option(
    "--workers", type=click.IntRange(1, 1024), metavar="N", help="Processes; one per core by default."
)
@click.option("--dask", metavar="ADDRESS", help="Send the runs to this Dask scheduler.")
@click.option("--list", "list_only", is_flag=True, help="Name the experiments, and exit.")
@json_option
def reproduce(quick: bool, medium: bool, full: bool, list_only: bool, as_json: bool, **options: Any) -> None:
    """Run the papers' experiments, and judge their claims.

    An EXPERIMENT is a name from --list, or acsp or mrdc for both of that paper's; all run by default.
    After an interruption, the same command goes on where it stopped.
    """
    from qoscast.controller.model.errors import InputError
    from qoscast.experiments import reproduce as running
    from qoscast.experiments.experiment import Mode

    if quick + medium + full > 1:
        raise InputError("choose one of --quick, --medium and --full")
    if list_only:
        running.list_experiments(as_json)
    else:
        mode = Mode.FULL if full else Mode.MEDIUM if medium else Mode.QUICK
        running.reproduce(running.Request(mode=mode, **options), as_json)


COMMANDS = [reproduce]
