"""`topo`."""

import click


@click.command()
@click.argument("topology")
@click.option("--json", "as_json", is_flag=True, help="Print it in the native format.")
def topo(topology: str, as_json: bool) -> None:
    """Summarise a topology."""
    from qoscast.topo import run_topo

    run_topo(topology, as_json)


COMMANDS = [topo]
