"""Nodes and edges as a topology file gives them, before any missing value is filled in."""

from dataclasses import dataclass
from enum import Enum, auto

from qoscast.controller.model.network import DEFAULT_MTU

Point = tuple[float, float]


class Coordinates(Enum):
    """The coordinate system of a file's points."""

    GLOBE = auto()
    """Longitude and latitude."""
    PLANE = auto()
    SCREEN = auto()
    """Pixels: y points down."""


@dataclass
class Node:
    """A switch. `terminal` and `root` mark it as a member or as the source of the file's own group."""

    label: str = ""
    point: Point | None = None
    terminal: bool = False
    root: bool = False


@dataclass
class Edge:
    """A link, or one direction of a link, between two nodes' identifiers. None marks a missing value."""

    a: str
    b: str
    delay: int | None = None
    km: float | None = None
    cost: float | None = None
    bandwidth: int | None = None
    one_way: bool = False
    jitter: int = 0
    loss: float = 0
    max_queue_size: int | None = None
    mtu: int = DEFAULT_MTU
