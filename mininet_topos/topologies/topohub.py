"""Real networks from the topohub package: Topology Zoo, SNDlib and others."""

import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from qoscast.controller.model.errors import unknown_name_error
from qoscast.controller.model.network import DEFAULT_BANDWIDTH, Metrics, Network, build_network
from qoscast.controller.model.units import format_rate
from qoscast.mininet_topos.topologies.formats.delays import fibre_delay


def topohub_network(key: str) -> Network:
    import topohub

    folder = Path(topohub.__file__).parent / "data"
    keys = sorted(str(path.relative_to(folder).with_suffix("")) for path in folder.rglob("*.json"))
    exact = next((each for each in keys if each.casefold() == key.casefold()), None)
    if exact is None:
        raise unknown_name_error(
            "topohub network", key, sorted(keys, key=lambda each: not each.startswith("topozoo"))
        )
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        data = topohub.get(exact)
    labels = {node["id"]: str(node.get("name") or node["id"]).strip() for node in data["nodes"]}
    uses = Counter(labels.values())
    names = {id_: label if uses[label] == 1 and label else f"{label}#{id_}" for id_, label in labels.items()}
    links = []
    for edge in data["edges"]:
        if edge["source"] != edge["target"]:
            metrics = Metrics(fibre_delay(edge["dist"]))
            links.append((names[edge["source"]], names[edge["target"]], metrics, metrics))
    places = {names[n["id"]]: {"x": n["pos"][0], "y": n["pos"][1]} for n in data["nodes"] if "pos" in n}
    note = f"assumed 1 ms per 200 km of distance, cost 1 and {format_rate(DEFAULT_BANDWIDTH)} on every link"
    return replace(build_network(names.values(), links), attributes=places, notes=(note,))
