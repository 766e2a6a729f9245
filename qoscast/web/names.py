"""How the API names links, hops and members."""

from qoscast.controller.model.network import Link, Network, SwitchPort
from qoscast.web.models import Hop


def link_id(link: Link) -> str:
    return "{}:{}".format(*link.forward.switch_port)


def hop(network: Network, switch_port: SwitchPort) -> Hop:
    return Hop(
        link=link_id(network.link_at[switch_port]), switch=switch_port[0], peer=network.arcs[switch_port].peer
    )


def host_name(network: Network, switch_port: SwitchPort) -> str:
    host = network.host_at.get(switch_port)
    return host.name if host else "{}:{}".format(*switch_port)
