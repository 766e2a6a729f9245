"""How the API names links, hops and members."""

from controller.model.network import Endpoint, Link, Network
from qoscast.web.models import Hop


def link_id(link: Link) -> str:
    return "{}:{}".format(*link.forward.end)


def hop(network: Network, end: Endpoint) -> Hop:
    return Hop(link=link_id(network.link_at[end]), switch=end[0], peer=network.arcs[end].peer)


def host_name(network: Network, end: Endpoint) -> str:
    host = network.host_at.get(end)
    return host.name if host else "{}:{}".format(*end)
