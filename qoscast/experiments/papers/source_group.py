"""Yi, Lee, Im and Choi, figures 3 to 5."""

from qoscast.experiments.claims import NEARLY_ALWAYS, Claim, Results, gain
from qoscast.experiments.estimates import Estimate, ratio_of_sums
from qoscast.experiments.experiment import Case, Experiment, Figure, Measure, Mode, Panel
from qoscast.experiments.trials import source_group

USUAL_SIZE, USUAL_BOUND = 20, 30


def _cases(mode: Mode) -> list[Case]:
    bounds = mode.pick([10, 20, 25, 30, 40], list(range(10, 41, 5)), list(range(10, 41, 5)))
    sizes = mode.pick([15, 20, 40], [15, 20, 40], list(range(15, 51, 5)))
    runs = mode.pick(3, 16, 400)
    return [
        Case({"nodes": 200, "sources": 5, "points": [(USUAL_SIZE, bound) for bound in bounds]}, runs),
        Case({"nodes": 100, "sources": 10, "points": [(size, USUAL_BOUND) for size in sizes]}, runs),
        *(
            Case({"nodes": nodes, "sources": 10, "points": [(USUAL_SIZE, USUAL_BOUND)]}, runs)
            for nodes in mode.pick([40], [40, 70], list(range(40, 100, 10)))
        ),
    ]


def _cheaper(nodes: int, members: int, claimed: int) -> Claim:
    return Claim(
        f"10 sources are cheaper than one, {nodes} switches and {members} members",
        f"{claimed}%",
        lambda r: r.where(nodes=nodes, members=members).percent_less("cost", "source-group", "dcmt"),
        gain(claimed),
    )


def _extra_bound(results: Results) -> Estimate | None:
    """How much later DCMT first succeeds, on the bounds tried. A run in which it never does is left out."""
    first: dict[tuple[int, str], int] = {}
    for row in sorted(results.where(sources=5, success=1).rows, key=lambda row: row["bound"]):
        first.setdefault((row["run"], row["protocol"]), row["bound"])
    return ratio_of_sums(
        (run, bound - first[run, "source-group"], 1)
        for (run, protocol), bound in first.items()
        if protocol == "dcmt" and (run, "source-group") in first
    )


FORESTS = Experiment(
    "source-group",
    "source-group",
    "Several sources against DCMT's one",
    source_group.forests,
    _cases,
    {"nodes": "Switches", "sources": "Sources", "members": "Members", "bound": "Delay bound (ms)"},
    {
        "success": Measure("Success rate", is_share=True),
        "success_if_feasible": Measure("Success rate where a forest exists", is_share=True),
        "cost": Measure("Total cost"),
    },
    [
        Figure(
            "sources",
            "Figures 3-5",
            [
                [
                    Panel("success", "bound", {"nodes": 200, "sources": 5, "members": USUAL_SIZE}),
                    Panel("cost", "nodes", {"sources": 10, "members": USUAL_SIZE, "bound": USUAL_BOUND}),
                    Panel("cost", "members", {"nodes": 100, "sources": 10, "bound": USUAL_BOUND}),
                ]
            ],
        )
    ],
    [
        Claim(
            "A forest is found where one exists",
            "always",
            lambda r: r.percent("success_if_feasible", "source-group"),
            NEARLY_ALWAYS,
        ),
        Claim("One source needs a looser bound than five", "5 ms", _extra_bound, gain(5), unit=" ms"),
        _cheaper(40, USUAL_SIZE, 46),
        _cheaper(100, USUAL_SIZE, 51),
        _cheaper(100, 15, 50),
    ],
)
