"""`hitless`."""

import click


@click.command()
@click.argument("interface")
@click.argument("groups", nargs=-1, metavar="[GROUP]...")
@click.option(
    "--timeout",
    metavar="TIME",
    help="How long a packet's number is remembered, from 1s to 3600s; 10s by default.",
)
@click.option("--undo", is_flag=True, help="Put the interface back as it was.")
def hitless(interface: str, groups: tuple[str, ...], timeout: str | None, undo: bool) -> None:
    """Prepare a host of your own network for `protect: hitless`. Needs root.

    Such a channel brings each packet twice. Run this on its source and on each member, and programs get each
    packet once. On a source, name every hitless GROUP that it sends to. The lab does all this by itself.
    """
    from qoscast.standalone.hitless_host import set_up, take_down

    if undo and (groups or timeout):
        raise click.UsageError("--undo takes only the interface")
    click.echo(take_down(interface) if undo else set_up(interface, groups, timeout))


COMMANDS = [hitless]
