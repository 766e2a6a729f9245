"""A row's figures, as text and as JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from statistics import median, quantiles

from benchmarks.figures import Figure


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _spread(samples: Sequence[float]) -> str:
    if len(samples) == 1:
        return "1 sample"
    text = f"{len(samples)} samples, {_number(min(samples))} to {_number(max(samples))}"
    if len(samples) < 8:
        return text
    low, _, high = quantiles(samples, method="inclusive")
    return f"{text}, middle half {_number(low)} to {_number(high)}"


def _summary(samples: Sequence[float], unit: str) -> str:
    return f"{_number(median(samples))} {unit}".rstrip() + f" ({_spread(samples)})" if samples else "none"


def lines(figure: Figure, judged: bool) -> Iterator[str]:
    yield f"  {figure.name}: {_summary(figure.samples, figure.unit)}"
    if figure.floor:
        floor = median(figure.floor)
        ratio = f"; ratio {median(figure.samples) / floor:.2f}" if figure.samples and floor > 0 else ""
        yield f"      floor: {_summary(figure.floor, figure.unit)}{ratio}"
    if figure.failures:
        yield f"      failed: {figure.failures}"
    if figure.target:
        verdict = "not judged with these options" if not judged else "met" if figure.met else "MISSED"
        yield f"      target {figure.target}: {verdict}"
    if figure.note:
        yield f"      {figure.note}"


def document(figure: Figure, judged: bool) -> dict[str, object]:
    return asdict(figure) | {
        "median": median(figure.samples) if figure.samples else None,
        "floor_median": median(figure.floor) if figure.floor else None,
        "met": figure.met if judged else None,
    }
