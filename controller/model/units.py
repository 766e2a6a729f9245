"""Quantities. Times are whole nanoseconds, so sums are exact and a delay can equal its bound."""

import re
from decimal import Decimal

from qoscast.controller.model.errors import InputError

MS = 1_000_000
SECOND = 1000 * MS
MBIT = 1_000_000

MAX_TIME = 86_400 * SECOND
MAX_RATE = 10**12

_TIME_UNITS = {
    name + plural: scale
    for scale, symbols, words in (
        (1, ["ns"], ["nsec", "nanosecond"]),
        (1000, ["us", "μs"], ["usec", "μsec", "microsecond"]),
        (MS, ["ms"], ["msec", "millisecond"]),
        (SECOND, ["s"], ["sec", "second"]),
        (60 * SECOND, [], ["min", "minute"]),
    )
    for name in symbols + words
    for plural in (("", "s") if name in words else ("",))
}
_RATE_UNITS = {
    prefix + suffix: scale
    for prefix, scale in {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}.items()
    for suffix in ("", "bps", "bit", "bits", "b/s", "bit/s", "bits/s", "b/sec", "bit/sec", "bits/sec")
}
_SIZE_UNITS = {
    prefix + suffix: scale
    for prefix, scale in {"": 1, "k": 10**3, "m": 10**6, "ki": 2**10, "mi": 2**20}.items()
    for suffix in ("b", "byte", "bytes")
}
_LOSS_STEPS = 10**8
"""A loss is read in millionths of a percent."""
_QUANTITY = re.compile(r"([-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:e[-+]?\d{1,3})?)\s*([^\d\s]*)")


def _parse(value: object, units: dict[str, int], bare: str, example: str) -> int:
    text = str(value).strip()
    match = _QUANTITY.fullmatch(text.casefold())
    if match is None or (match[2] or bare) not in units:
        raise InputError(f"cannot read {text[:40]!r}; write it like {example}")
    number = Decimal(match[1])
    if number < 0:
        raise InputError(f"must not be negative, but is {text}")
    return round(number * units[match[2] or bare])


def _parse_time(value: object, bare: str, example: str) -> int:
    time = _parse(value, _TIME_UNITS, bare, example)
    if time > MAX_TIME:
        raise InputError(f"{value} is over the limit of 24 hours")
    return time


def parse_delay(value: object) -> int:
    """A bare number is in milliseconds."""
    return _parse_time(value, "ms", "5ms or 0.2s")


def parse_time(value: object) -> int:
    """A bare number is in seconds."""
    return _parse_time(value, "s", "2s or 500ms")


def parse_rate(value: object) -> int:
    """Bits per second. A bare number is in Mbit/s."""
    rate = _parse(value, _RATE_UNITS, "mbit", "800kbit or 2Mbit")
    if "B/s" in str(value):
        raise InputError(
            f"{str(value).strip()[:40]!r} may be bytes or bits a second;"
            f" write {plain(8 * rate / MBIT)}Mbit for bytes, or {plain(rate / MBIT)}Mbit for bits"
        )
    if not 1000 <= rate <= MAX_RATE:
        raise InputError(f"must be between 1kbit and 1Tbit, but is {value}")
    return rate


def parse_size(value: object) -> int:
    """A bare number is in bytes."""
    return _parse(value, _SIZE_UNITS, "b", "1500 or 200kB")


def parse_loss(value: object) -> float:
    """Returns a fraction. A bare number is a percentage, as in Mininet."""
    steps = _parse(value, {"%": _LOSS_STEPS // 100}, "%", "2% or 0.5%")
    if steps >= _LOSS_STEPS:
        raise InputError(f"must be below 100%, but is {value}; the event drop_link loses every packet")
    return steps / _LOSS_STEPS


def in_ms(time: float) -> float:
    return round(time / MS, 6)


def in_seconds(time: int) -> float:
    return round(time / SECOND, 6)


def plain(number: float) -> str:
    """A number without an exponent or trailing zeros."""
    return f"{number:.6f}".rstrip("0").rstrip(".")


def format_delay(time: int) -> str:
    return f"{plain(time / MS)} ms"


def format_rate(rate: int) -> str:
    return f"{plain(rate / MBIT)} Mbit/s"


def format_size(size: int) -> str:
    return f"{plain(size / 1000)} kB"


def format_loss(loss: float) -> str:
    return f"{plain(100 * loss)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
