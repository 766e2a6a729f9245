"""The program that runs a user's Mininet file and prints its topology as JSON. mininet_python.py starts it.

Many such files are also scripts that start a network, or that clean up with `mn -c`, and the lab reads them
as root. So the `__main__` block does not run, the file ends where it makes a `Mininet`, and it cannot start a
program or signal a process. That prevents accidents. It is no defence against a hostile file.
"""

import inspect
import json
import os
import re
import signal
import sys
import traceback
from collections import Counter
from collections.abc import Callable
from types import ModuleType
from typing import Any

import mininet.net
from mininet.topo import MultiGraph, Topo
from mininet.util import splitArgs

_MODULE = "mininet_custom"
_LINE = "_qoscast_line"
_FORBIDDEN_EVENTS = {
    *("subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn", "os.fork", "os.forkpty"),
    *("os.kill", "os.killpg"),
}


class Refusal(BaseException):
    """The file cannot give a topology. An `except Exception` in the file does not catch this."""


class NetworkStart(BaseException):
    """The file was about to make a network. The argument is the `Topo` that it gave, if any."""


def main() -> None:
    request = json.load(sys.stdin)
    # What the file prints must not mix with the answer.
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    file = request["file"]
    sys.argv = [file]
    sys.path.append(os.path.dirname(os.path.abspath(file)))
    _prevent_accidents(request["seconds"])
    notes: list[str] = []
    _record_lines(file, request["limits"])
    _check_link_ends(notes)
    try:
        answer = _described(_build(file, request["source"], request["choice"], notes), notes)
    except BaseException as error:
        answer = _explained(error, file)
    signal.alarm(0)
    output.write(json.dumps(answer))
    output.flush()
    os._exit(0)  # Do not wait for the file's threads, or run its exit handlers.


def _prevent_accidents(seconds: int) -> None:
    def make_network(self: object, topo: object = None, *others: object, **options: object) -> None:
        raise NetworkStart(topo)

    def audit(event: str, arguments: object) -> None:
        if event in _FORBIDDEN_EVENTS:
            # Libraries that look for a program when they are imported cope with an OSError.
            raise PermissionError(
                "a topology file may not start or stop programs; move this under if __name__ == '__main__':"
            )

    def give_up(number: int, frame: object) -> None:
        raise Refusal(f"still running here after the limit of {seconds} s")

    mininet.net.Mininet.__init__ = make_network
    sys.addaudithook(audit)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)


def _record_lines(file: str, limits: dict[str, int]) -> None:
    """Makes every node and link remember the file's line that added it, and stops at the limits."""
    add_node, add_edge = MultiGraph.add_node, MultiGraph.add_edge

    def count(graph: Any, kind: str) -> int | None:
        counts = vars(graph).setdefault("_qoscast_counts", Counter())
        counts[kind] += 1
        if counts[kind] > limits[kind]:
            raise Refusal(f"more than the limit of {limits[kind]:,} {kind}")
        frames = traceback.walk_stack(inspect.currentframe())
        return next((line for frame, line in frames if frame.f_code.co_filename == file), None)

    def node(graph: Any, name: object, attr_dict: Any = None, **options: Any) -> None:
        if name not in graph.node:
            options[_LINE] = count(graph, "switches" if options.get("isSwitch") else "hosts")
        else:
            options[_LINE] = graph.node[name].get(_LINE)
        add_node(graph, name, attr_dict, **options)

    def edge(
        graph: Any, a: object, b: object, key: object = None, attr_dict: Any = None, **options: Any
    ) -> Any:
        return add_edge(graph, a, b, key, attr_dict, **options, **{_LINE: count(graph, "links")})

    MultiGraph.add_node, MultiGraph.add_edge = node, edge


def _check_link_ends(notes: list[str]) -> None:
    add_port, note = (
        Topo.addPort,
        "ignored the file's port numbers; a switch numbers its hosts, then its links",
    )

    def port(topo: Any, src: object, dst: object, sport: object = None, dport: object = None) -> Any:
        for end in src, dst:
            if end not in topo.g.node:  # Mininet would raise a bare KeyError.
                raise Refusal(f"unknown node {end!r}; add it with addSwitch or addHost before its links")
        if (sport, dport) != (None, None) and note not in notes:
            notes.append(note)
        return add_port(topo, src, dst, sport, dport)

    Topo.addPort = port


def _build(file: str, source: str, choice: str, notes: list[str]) -> Any:
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = file
    started = None
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except NetworkStart as start:
        started = start
        notes.append(f"ran the file only up to line {_line_of(start, file)}, where it makes a network")
    name, arguments, options = splitArgs(choice)
    if started and isinstance(started.args[0], Topo) and not choice:
        return started.args[0]
    makers = _makers(vars(module))
    if not makers:
        raise started or Refusal(
            "defines no topology; it needs a subclass of mininet.topo.Topo, or a dictionary called topos."
            " A script that adds its switches to Mininet() itself must move them into such a class"
        )
    if not name and len(makers) == 1:
        (name,) = makers
    if name not in makers:
        problem = f"has no topology called {name!r}" if name else "has several topologies"
        raise Refusal(f"{problem}; choose from {', '.join(makers)}, as in {file}:{next(iter(makers))}")
    if not choice and "topos" not in vars(module) and re.search("__name__ *==", source):
        notes.append(f"built {name} with its default arguments; the file's __main__ block did not run")
    try:
        topo = makers[name](*arguments, **options)
    except TypeError as error:
        if _line_of(error, file):
            raise
        raise Refusal(f"{error}; give the arguments like {file}:{name},3,key=value") from None
    if not isinstance(topo, Topo):
        raise Refusal(f"{name} must give a Topo, but gives {type(topo).__name__}")
    return topo


def _makers(names: dict[str, Any]) -> dict[str, Callable[..., Any]]:
    """Returns the file's `topos`, as mn does, or else the topology classes that it defines."""
    if isinstance(topos := names.get("topos"), dict) and topos:
        return {str(name): maker for name, maker in topos.items()}
    return {
        name: value
        for name, value in names.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == _MODULE
    }


def _described(topo: Any, notes: list[str]) -> dict[str, Any]:
    nodes, links = [], []
    for name, given in topo.g.nodes(data=True):
        nodes.append([given.get(_LINE), str(name), bool(given.get("isSwitch")), _parameters(given)])
    for a, b, given in topo.links(withInfo=True):
        links.append([given.get(_LINE), str(a), str(b), _parameters(given)])
    return {"nodes": nodes, "links": sorted(links, key=lambda link: link[0] or 0), "notes": notes}


def _parameters(given: dict[Any, Any]) -> dict[str, Any]:
    # Every link has ports, and its class only turns shaping on.
    usual = {_LINE, "isSwitch", "node1", "node2", "port1", "port2", *(["cls"] if "node1" in given else [])}
    return {
        str(key): {str(k): str(v) for k, v in value.items()} if isinstance(value, dict) else str(value)
        for key, value in given.items()
        if key not in usual and value is not None
    }


def _line_of(error: BaseException, file: str) -> int | None:
    if isinstance(error, SyntaxError) and error.filename == file:
        return error.lineno
    frames = traceback.walk_tb(error.__traceback__)
    return next(reversed([line for frame, line in frames if frame.f_code.co_filename == file]), None)


def _explained(error: BaseException, file: str) -> dict[str, Any]:
    if isinstance(error, NetworkStart):
        cause = "makes a network here, which qoscast does itself; put the nodes and links in a Topo class"
    elif isinstance(error, Refusal) or (isinstance(error, PermissionError) and error.errno is None):
        cause = str(error)
    elif isinstance(error, SystemExit):
        cause = "the file exits here, before it gives a topology"
    else:
        cause = f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"
    return {"error": cause[:500], "line": _line_of(error, file)}


if __name__ == "__main__":
    main()
