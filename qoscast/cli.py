"""The `qoscast` command."""

import click

from controller.model.errors import QoscastError
from qoscast.commands import routes, runs, topologies
from qoscast.exits import INTERRUPTED, report_error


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


for module in runs, routes, topologies:
    for command in module.COMMANDS:
        main.add_command(command)
