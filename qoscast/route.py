"""`qoscast route`: one tree, without root."""

import ctypes
import json
import os
import signal
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from qoscast.controller.model.channel import Costs
from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import Network
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MS, parse_delay, parse_rate, parse_time, plain
from qoscast.exit_codes import PROMISE_NOT_MET, printable
from qoscast.findings import level_terms, protection_lines
from qoscast.mininet_topos.parsing.numbers import tidy
from qoscast.mininet_topos.topologies import load_topology, terminals_of
from qoscast.planning import PLANNED, TreeRequest, TreeResult, find_route
from qoscast.terms import protocol_terms, words


@dataclass(frozen=True)
class RouteOptions:
    """The command's options as the user typed them. `load` checks them and reads the topology."""

    topology: str
    source: str | None
    members: str | None
    delay_bound: str
    rate: str | None
    quorum: int | None
    variation_bound: str | None
    costs: str
    seed: int | None
    steps: int | None
    time_limit: str
    protect: bool
    hitless: bool

    def load(self) -> TreeRequest:
        with error_context("--delay-bound"):
            bound = parse_delay(self.delay_bound)
        with error_context("--rate"):
            rate = 0 if self.rate is None else parse_rate(self.rate)
        with error_context("--variation-bound"):
            variation = None if self.variation_bound is None else parse_delay(self.variation_bound)
        with error_context("--time-limit"):
            time_limit = parse_time(self.time_limit)
        network = load_topology(self.topology)
        for note in network.notes:
            print(f"Note: {printable(note)}", file=sys.stderr)
        terminals = terminals_of(network)
        with error_context("--source"):
            sources = _switches(network, self.source, terminals[:1])
        with error_context("--members"):
            members = _switches(network, self.members, [each for each in terminals if each not in sources])
        if self.quorum is not None and not 1 <= self.quorum <= len(members):
            raise InputError(f"--quorum: must be from 1 to {len(members)}, the number of members")
        search = 1 if self.seed is None else self.seed, self.steps, time_limit
        protection = self.protect or self.hitless, self.hitless
        return TreeRequest(
            network,
            sources,
            members,
            bound,
            rate,
            self.quorum,
            variation,
            Costs(self.costs),
            *search,
            *protection,
        )


def run_route(options: RouteOptions, protocol: str, plot: Path | None, as_json: bool) -> int:
    if plot:
        from qoscast.plot import check_plot_path, plot_tree

        check_plot_path(plot)
    request = options.load()
    with output_aside(interruptible=protocol.strip().lower() != "exact"):
        with error_context("--protocol"):
            channel = request.channel(protocol)
        result = find_route(request, channel)
    if as_json:
        print(json.dumps(route_json(request, result), indent=1))
    else:
        _show(result)
    if plot:
        plot_tree(
            plot,
            request.network,
            result.channel,
            result.tree,
            result.refused,
            result.second,
            result.protection,
        )
    return PROMISE_NOT_MET if result.refused else 0


@contextmanager
def output_aside(interruptible: bool = True) -> Iterator[None]:
    """Sends what HiGHS or a user's protocol prints to standard error.

    HiGHS ignores Python's handler for Ctrl-C, so without `interruptible` that signal ends the process at
    once.
    """
    sys.stdout.flush()
    output, handler = os.dup(1), signal.getsignal(signal.SIGINT)
    os.dup2(2, 1)
    if not interruptible:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if not interruptible:
            signal.signal(signal.SIGINT, handler)
            with suppress(OSError, TypeError):  # Windows has no such library.
                ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


def route_json(request: TreeRequest, result: TreeResult) -> dict[str, object]:
    tree = result.tree
    document: dict[str, object] = {
        "protocol": result.channel.name,
        "cost": tidy(round(tree.cost, 9)),
        "links": _links_json(tree),
        "members": {
            each: {"delay_ms": tree.delay_to(each) / MS, "source": tree.root_of(each)}
            | protection_json(result, each)
            for each in filter(result.serves, request.members)
        },
        "refused": result.refused,
        "messages": result.messages,
    }
    if result.lower_bound is not None:
        document |= {
            "lower_bound": tidy(round(result.lower_bound, 9)),
            "optimal": result.lower_bound == tree.cost,
        }
    if result.channel.hitless:
        second = result.second
        document |= {"second_cost": tidy(round(second.cost, 9)), "second_links": _links_json(second)}
    return document


def _links_json(tree: Tree) -> list[dict[str, object]]:
    return [
        {"from": arc.switch, "to": arc.peer, **({} if arc.hold is None else {"level_ms": arc.delay / MS})}
        for arc in tree.arc_into.values()
    ]


def protection_json(result: TreeResult, switch: str) -> dict[str, object]:
    if (own := result.protection.get(switch)) is None:
        return {}
    keys: dict[str, object] = {"protection": own.level.value, "protection_reason": own.reason}
    if result.channel.hitless:
        keys["second_delay_ms"] = result.second.delay_to(switch) / MS if own.second_path else None
    return keys


def proof_of(result: TreeResult) -> str:
    if result.lower_bound is None:
        return ""
    if result.lower_bound == result.tree.cost:
        return "proved optimal"
    return f"not proved optimal in time; no tree costs less than {plain(result.lower_bound)}"


def _show(result: TreeResult) -> None:
    from qoscast.terminal import Terminal

    terminal = Terminal()
    terminal.show_tree(result.channel, result.tree, dict.fromkeys(result.tree.members, "member"))
    if result.second.members:
        named = replace(result.channel, name="second tree")
        terminal.show_tree(named, result.second, dict.fromkeys(result.second.members, "member"))
    central = result.channel.protocol in PLANNED
    built = f"built with {result.messages} messages between the switches' agents"
    terminal.say(proof_of(result) or ("planned centrally, with no messages" if central else built))
    for line in protection_lines((name, own.level, own.reason) for name, own in result.protection.items()):
        terminal.say(line)
    for switch, reason in result.refused.items():
        terminal.say(f"{switch} is refused: {reason}", "yellow")
    terminal.explain(protocol_terms([result.channel.name]))
    terminal.explain(
        {**words("cost", "bound"), "ms": "milliseconds; each switch shows its delay from the source"}
    )
    terminal.explain(level_terms(own.level for own in result.protection.values()))


def _switches(network: Network, text: str | None, default: list[str]) -> list[str]:
    """Reads names separated by commas. A name may itself hold commas, and a host stands for its switch."""
    if text is None and not default:
        raise InputError("is required, since the topology marks no terminals")
    if text is None:
        return default
    pieces, found = unicodedata.normalize("NFC", text).split(","), []
    while pieces:
        longest = range(min(len(pieces), 4), 0, -1)
        length = next((n for n in longest if ",".join(pieces[:n]).strip() in network.links_of), 1)
        name, pieces = ",".join(pieces[:length]).strip(), pieces[length:]
        if name not in network.links_of and name in network.hosts_by_name:
            name = network.host(name).switch
        if name:
            found.append(network.switch(name))
    if not found:
        raise InputError("name at least one switch")
    return list(dict.fromkeys(found))
