"""Reads a topology file of any format. Each reader is imported only when it is needed."""

import os
import re
import unicodedata
from dataclasses import replace
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS, Network
from qoscast.mininet_topos.parsing.decoding import read_text
from qoscast.mininet_topos.parsing.yaml_json import parse_document
from qoscast.mininet_topos.topologies.formats.detection import (
    NATIVE,
    PYTHON,
    TABLE,
    detect_format,
    unsupported,
)
from qoscast.mininet_topos.topologies.native import TopologyFile, read_native

_MINIEDIT, _NODE_LINK = "miniedit", "graphs"
_SCENARIO_KEYS = {"channels", "events", "duration"}


def read_topology_file(spec: str, folder: Path) -> Network:
    """`spec` is a path. That of a Python file may be followed by a topology's name and its arguments."""
    path, choice = _split(spec, folder)
    saved = read_text(path)
    reader = detect_format(saved)
    if reader == NATIVE:
        # Counting the links' first keys refuses an oversized file long before the parser could.
        if sum(map(saved.text.count, ("{a: ", " a: ", '"a":'))) > MAX_LINKS:
            raise InputError(f"{path}: more than the limit of {MAX_LINKS:,} links")
        document = parse_document(saved)
        if (reader := _document_format(saved.name, document.data)) == NATIVE:
            return read_native(document)
        builder = _reader(reader).read_document(document)
    elif reader == PYTHON:
        # A file runs only if its name shows that it is a program.
        if path.suffix.lower() != ".py":
            raise InputError(f"{path}: this is Python; to have it run, give it a name that ends in .py")
        builder = _reader(reader).run_file(saved, choice)
    else:
        saved = replace(saved, text=unicodedata.normalize("NFC", saved.text))
        with saved.blaming_the_encoding():
            builder = _reader(reader).read(saved)
    names = [*(node.label or key for key, node in builder.nodes.items()), *(builder.hosts or ())]
    saved.require_readable(lambda: "".join(names))
    with error_context(saved.name):
        network: Network = builder.network()
    return network


def is_topology_file(spec: str) -> bool:
    """Whether the file is in one of the topology formats, even if it has mistakes. It never runs the file."""
    try:
        saved = read_text(_split(spec, Path())[0])
        reader = detect_format(saved)
        if reader == TABLE and not spec.lower().endswith((".csv", ".tsv")):
            _reader(reader).read(saved)
        if reader == NATIVE:
            data = parse_document(saved).data
            return isinstance(data, dict) and not {"links", "nodes"}.isdisjoint(_keys(data))
    except InputError:
        return False
    return True


def _split(spec: str, folder: Path) -> tuple[Path, str]:
    match = re.fullmatch(r"(?is)(.+?\.py)(?::|(?=,))([^/]*|[^/]*,.*)", spec)
    if match is None or os.path.isfile(folder / spec):
        return folder / spec, ""
    return folder / match[1], match[2]


def _reader(name: str) -> ModuleType:
    return import_module(f"{__package__}.formats.{name}")


def _keys(data: dict[str, Any]) -> set[str]:
    return {key.strip().lower() for key in data}


def _document_format(name: str, data: Any) -> str:
    """Tells apart the formats that are written in YAML or JSON."""
    if not isinstance(data, dict):
        raise unsupported(name, advice="A native file must be a mapping with the key links")
    if "nodes" in data and ("links" in data or "edges" in data):
        return _NODE_LINK
    if "application" in data or "controllers" in data or name.lower().endswith(".mn"):
        return _MINIEDIT
    keys = _keys(data)
    if keys & _SCENARIO_KEYS and "links" not in keys:
        raise InputError(f"{name} is a scenario or a configuration, not a topology")
    has_native_key = any(
        get_close_matches(key[:60], TopologyFile.model_fields, 1, 0.75) for key in list(keys)[:100]
    )
    if not has_native_key:
        raise unsupported(name, advice="A native file has the key links")
    return NATIVE
