"""The import graph between files. import-linter checks the layers."""

import ast
from pathlib import Path

import networkx as nx

CHECKOUT = Path(__file__).parents[1]


def module_name(path):
    parts = path.relative_to(CHECKOUT).with_suffix("").parts
    return ".".join(parts if parts[0] == "qoscast" else ("qoscast", *parts)).removesuffix(".__init__")


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions, and those for type checking, count too."""
    folders = "apps", "controller", "mininet_topos", "qoscast"
    files = {module_name(path): path for folder in folders for path in (CHECKOUT / folder).rglob("*.py")}
    graph = nx.DiGraph()
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                for each in node.names:
                    submodule = f"{node.module}.{each.name}"
                    graph.add_edge(name, submodule if submodule in files else node.module)
    assert graph.has_edge("qoscast.controller.sim.simulator", "qoscast.controller.control_plane")
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []
