"""Tran and Harris, tables I and II."""

from qoscast.experiments.claims import NEARLY_ALWAYS, Claim, gain
from qoscast.experiments.experiment import Case, Experiment, Figure, Measure, Mode, Panel
from qoscast.experiments.trials import mrdc

SUCCESS_OF_JOINS = {50: 87, 100: 90, 200: 89}
"""The paper's, in percent, by the number of switches."""


def _route_cases(mode: Mode) -> list[Case]:
    return [Case({"nodes": 50, "most_pairs": mode.pick(20, 40, None)}, mode.pick(4, 12, 20))]


def _join_cases(mode: Mode) -> list[Case]:
    runs = {50: mode.pick(5, 30, 100), 100: mode.pick(2, 12, 100), 200: mode.pick(2, 5, 100)}
    # The central version builds the same trees, without each bidder working out the same things again.
    protocol = mode.pick("mrdc-central", "mrdc-central", "mrdc")
    return [Case({"nodes": n, "members": n // 10, "protocol": protocol}, runs[n]) for n in SUCCESS_OF_JOINS]


def _finds_all(protocol: str, name: str) -> Claim:
    return Claim(f"{name} finds a route", "100%", lambda r: r.percent("success", protocol), NEARLY_ALWAYS)


def _h_mcop_misses(k: int, claimed: int) -> Claim:
    return Claim(
        f"H_MCOP finds a route, k = {k}",
        f"{claimed}%",
        lambda r: r.percent("success", f"h-mcop-{k}"),
        at_most=100 - gain(100 - claimed),
    )


def _join_claims(nodes: int) -> list[Claim]:
    claimed = SUCCESS_OF_JOINS[nodes]
    return [
        Claim(
            f"Joins succeed, {nodes} switches",
            f"{claimed}%",
            lambda r: r.where(nodes=nodes).percent("joined", "mrdc"),
            claimed - (100 - NEARLY_ALWAYS),
        ),
        Claim(
            f"Cost over a static tree's, {nodes} switches",
            "under 1.5x",
            lambda r: r.where(nodes=nodes).ratio("cost", "mrdc", "static"),
            at_most=1.5,
            unit="x",
        ),
    ]


ROUTES = Experiment(
    "mrdc-routes",
    "mrdc",
    "MRDC's route searches against H_MCOP",
    mrdc.routes,
    _route_cases,
    {},
    {"success": Measure("Success rate", is_share=True), "cost": Measure("Cost of the routes found")},
    [Figure("table", "Table I", [[Panel("success", "protocol"), Panel("cost", "protocol")]])],
    [
        _finds_all("opqrwvc", "OPQRwVC"),
        _finds_all("opqrwvc-cc", "OPQRwVC-CC"),
        *(_h_mcop_misses(k, claimed) for k, claimed in enumerate((25, 45, 53), 1)),
        Claim(
            "OPQRwVC is dearer than OPQRwVC-CC",
            "27%",
            lambda r: r.percent_more("cost", "opqrwvc", "opqrwvc-cc"),
            gain(27),
        ),
        Claim(
            "OPQRwVC-CC is cheaper than H_MCOP, k = 1",
            "2%",
            lambda r: r.percent_less("cost", "opqrwvc-cc", "h-mcop-1"),
            gain(2),
        ),
    ],
)

JOINS = Experiment(
    "mrdc-joins",
    "mrdc",
    "MRDC's joins against a static optimised tree",
    mrdc.joins,
    _join_cases,
    {"nodes": "Switches"},
    {"joined": Measure("Joins that succeed", is_share=True), "cost": Measure("Tree cost / success rate")},
    [Figure("table", "Table II", [[Panel("joined", "nodes"), Panel("cost", "nodes")]])],
    [claim for nodes in SUCCESS_OF_JOINS for claim in _join_claims(nodes)],
)
