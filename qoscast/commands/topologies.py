"""`topo`."""

import click


@click.command()
@click.argument("topology")
@click.option("--json", "as_json", is_flag=True, help="Print it in the native format.")
@click.option("--mininet", is_flag=True, help="Print it as a file for `mn --custom`.")
def topo(topology: str, as_json: bool, mininet: bool) -> None:
    """Summarise a topology."""
    from qoscast.topo import run_topo

    if as_json and mininet:
        raise click.UsageError("give --json or --mininet, not both")
    run_topo(topology, as_json, mininet)


COMMANDS = [topo]
