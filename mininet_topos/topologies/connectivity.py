"""How a graph hangs together. networkx has this too, but loading it would be a third of `qoscast route`."""

from collections.abc import Collection, Iterator, Mapping
from typing import TypeVar

from qoscast.controller.model.network import Network

T = TypeVar("T")


def parts_of(network: Network) -> list[set[str]]:
    links = network.links_of
    return parts({switch: [end for link in links[switch] for end in link.switches] for switch in links})


def parts(neighbours: Mapping[T, Collection[T]]) -> list[set[T]]:
    """The connected components, in the order of their first nodes."""
    found, seen = [], set[T]()
    for start in neighbours:
        if start not in seen:
            part, frontier = {start}, {start}
            while frontier := {other for node in frontier for other in neighbours[node]} - part:
                part |= frontier
            found.append(part)
            seen |= part
    return found


def blocks(neighbours: Mapping[T, Collection[T]]) -> Iterator[list[T]]:
    """The two-connected components of a connected graph, by Hopcroft and Tarjan's depth-first search."""
    root = next(iter(neighbours))
    order, lowest = {root: 0}, {root: 0}
    unplaced: list[T] = []
    path = [(root, iter(neighbours[root]), 0)]
    while path:
        node, others, first_below = path[-1]
        for other in others:
            if other not in order:
                order[other] = lowest[other] = len(order)
                path.append((other, iter(neighbours[other]), len(unplaced)))
                unplaced.append(other)
                break
            lowest[node] = min(lowest[node], order[other])
        else:
            path.pop()
            if path:
                parent = path[-1][0]
                lowest[parent] = min(lowest[parent], lowest[node])
                if lowest[node] >= order[parent]:  # Nothing below the node leads round its parent.
                    yield [parent, *unplaced[first_below:]]
                    del unplaced[first_below:]
