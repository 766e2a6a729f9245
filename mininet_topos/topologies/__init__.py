"""Where networks come from: files, `waxman:` and `topohub:`."""

from pathlib import Path

from controller.model.network import Network
from mininet_topos.documents import read_document
from mininet_topos.topologies.hub import topohub_network
from mininet_topos.topologies.native import read_native
from mininet_topos.topologies.waxman import waxman_from_options


def load_topology(spec: str, folder: Path = Path(), seed: int | None = None) -> Network:
    """`seed` replaces a Waxman network's own."""
    scheme, colon, rest = spec.partition(":")
    if scheme.lower() == "waxman":
        return waxman_from_options(rest, seed)
    if colon and scheme.lower() == "topohub":
        return topohub_network(rest.strip())
    return read_native(read_document(folder / spec))
