"""Where networks come from: files, `waxman:`, `topohub:` and networkx graphs."""

from pathlib import Path

from qoscast.controller.model.network import Network


def load_topology(spec: str, folder: Path = Path(), seed: int | None = None) -> Network:
    """Loads a file, or a `waxman:` or `topohub:` network. `seed` replaces a Waxman network's own seed.

    A Python file is run, so `spec` must come from the user's command line or own files, never from a request.
    """
    scheme, colon, rest = spec.partition(":")
    if scheme.lower() == "waxman":
        from qoscast.mininet_topos.topologies.waxman import waxman_from_options

        return waxman_from_options(rest, seed)
    if colon and scheme.lower() == "topohub":
        from qoscast.mininet_topos.topologies.topohub import topohub_network

        return topohub_network(rest.strip())
    from qoscast.mininet_topos.topologies.files import read_topology_file

    return read_topology_file(spec, folder)


def is_topology(spec: str) -> bool:
    """Whether `load_topology` knows this kind of `spec`. It tells a misplaced topology from a faulty
    scenario.
    """
    from qoscast.mininet_topos.topologies.files import is_topology_file

    scheme, colon, _ = spec.lower().partition(":")
    return scheme == "waxman" or (scheme == "topohub" and bool(colon)) or is_topology_file(spec)


def terminals_of(network: Network) -> list[str]:
    """The switches that a file marks as its group, the root first."""
    marks = {switch: network.attributes.get(switch, {}) for switch in network.switches}
    marked = [switch for switch, mark in marks.items() if True in (mark.get("terminal"), mark.get("root"))]
    return sorted(marked, key=lambda switch: marks[switch].get("root") is not True)
