"""The DCMR thesis, figures 4.1 to 4.12. The ranges of their axes follow its prose."""

from itertools import product

from qoscast.experiments.claims import CLOSE, Claim, gain
from qoscast.experiments.experiment import Case, Experiment, Figure, Measure, Mode, Panel
from qoscast.experiments.trials import dcmr

NODES = 60
STRAINS = [{"load": load, "rate": rate} for rate in (15, 30) for load in (30, 60)]
SWEEPS: dict[str, list[dict[str, int]]] = {
    "load": [{"rate": rate, "bound": bound, "limit": 150} for rate in (15, 30) for bound in (120, 90)],
    "rate": [{"load": 30, "bound": 120, "limit": limit} for limit in (150, 200)],
    "bound": [strain | {"limit": limit} for strain in STRAINS for limit in (150, 200)],
    "limit": [strain | {"bound": bound} for strain in STRAINS for bound in (90, 120)],
}
"""For each setting that is varied, the others in each of its panels."""


def _cases(mode: Mode) -> list[Case]:
    values = {
        "load": mode.pick([30, 60], [30, 45, 60, 65], list(range(30, 66, 5))),
        "rate": mode.pick([15, 30, 40], [15, 30, 40], list(range(5, 41, 5))),
        "bound": mode.pick([90, 120], [90, 120], list(range(30, 151, 15))),
        "limit": mode.pick([75, 150, 200], [75, 150, 200], list(range(25, 251, 25))),
    }
    points = {
        tuple(sorted((fixed | {x: value}).items()))
        for x, panels in SWEEPS.items()
        for fixed, value in product(panels, values[x])
    }
    size = {"nodes": NODES, "requests": mode.pick(40, 150, 2000)}
    cases = []
    for point in map(dict, sorted(points)):
        # Most claims are about these points, so they get most of a short mode's runs.
        claimed = point["bound"] == 120 and point["limit"] == 150
        cases.append(Case(size | point, mode.pick(3, 7, 100) if claimed else mode.pick(2, 3, 100)))
    return cases


def _figures() -> list[Figure]:
    numbers = {"load": "4.1-4.3", "rate": "4.4-4.6", "bound": "4.7-4.9", "limit": "4.10-4.12"}
    return [
        Figure(
            f"{x}{part}",
            f"Figures {numbers[x]}",
            [
                [Panel(measure, x, fixed) for fixed in shown]
                for measure in ("accepted", "blocked", "setup_time")
            ],
        )
        for x, panels in SWEEPS.items()
        for part, shown in (
            [("", panels)] if len(panels) <= 4 else [("-15", panels[:4]), ("-30", panels[4:])]
        )
    ]


def _accepts_more(rival: str, name: str, claimed: int, over: str, **fixed: int) -> Claim:
    ((setting, value),) = fixed.items()
    return Claim(
        f"DCMR accepts more calls than {name}, {setting} {value}% and the best {over}",
        f"{claimed}%",
        lambda r: r.where(bound=120, limit=150, **fixed).largest(
            over, lambda at: at.percent_more("accepted", "dcmr", rival)
        ),
        gain(claimed),
    )


CALLS = Experiment(
    "dcmr",
    "dcmr",
    "DCMR against RIMQoS and Jia's scheme",
    dcmr.calls,
    _cases,
    {"load": "Load (%)", "rate": "Rate (%)", "bound": "Delay bound", "limit": "Set-up limit"},
    {
        "accepted": Measure("Calls accepted", is_share=True),
        "blocked": Measure("Calls blocked while reserving", is_share=True),
        "setup_time": Measure("Set-up time"),
    },
    _figures(),
    [
        _accepts_more("rimqos", "RIMQoS", 90, "load", rate=15),
        _accepts_more("jia", "Jia's scheme", 115, "load", rate=15),
        _accepts_more("jia", "Jia's scheme", 100, "load", rate=30),
        _accepts_more("rimqos", "RIMQoS", 410, "rate", load=30),
        _accepts_more("jia", "Jia's scheme", 155, "rate", load=30),
        Claim(
            "DCMR accepts more calls than RIMQoS, load 30% and rate 15%",
            "more, in every setting",
            lambda r: r.where(load=30, rate=15).percent_more("accepted", "dcmr", "rimqos"),
            0,
        ),
        Claim(
            "Jia's scheme accepts more calls than RIMQoS, rate 30% and limit 200",
            "more",
            lambda r: r.where(rate=30, limit=200).percent_more("accepted", "jia", "rimqos"),
            0,
        ),
        Claim(
            "DCMR sets up sooner than Jia's scheme",
            "almost 50%",
            lambda r: r.where(rate=15, bound=120, limit=150).percent_less("setup_time", "dcmr", "jia"),
            gain(50),
        ),
        Claim(
            "DCMR sets up later than RIMQoS",
            "about the same time",
            lambda r: r.where(rate=15, bound=120, limit=150).percent_more("setup_time", "dcmr", "rimqos"),
            at_most=CLOSE,
        ),
        Claim(
            "DCMR is blocked less often than Jia's scheme",
            "less",
            lambda r: r.percent_less("blocked", "dcmr", "jia"),
            0,
        ),
        Claim(
            "DCMR is blocked less often than RIMQoS, rate 15%",
            "less",
            lambda r: r.where(rate=15).percent_less("blocked", "dcmr", "rimqos"),
            0,
        ),
        Claim(
            "DCMR accepts calls, load 60% and rate 30%",
            "27% at best",
            lambda r: r.where(load=60, rate=30).largest("limit", lambda at: at.percent("accepted", "dcmr")),
            gain(27),
        ),
    ],
)
