"""Numbers as people write them: with either decimal mark, and with their digits in groups."""

import re
from collections.abc import Iterable

from qoscast.controller.model.errors import InputError

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPED = re.compile("[0-9]['\u2019 \xa0\u202f][0-9]")
_NUMBER = re.compile(r"\s*([-+]?)([0-9.,][0-9.,'\u2019 \xa0\u202f]{0,60}(?<=[0-9]))(.*)", re.DOTALL)


def tidy(number: float) -> float:
    """Turns a whole number into an int, so that it prints as 12 and not as 12.0."""
    return int(number) if number == int(number) else number


def decimal_mark(values: Iterable[str]) -> str | None:
    """The mark that these numbers use: "" if they do not show it, and None if they use both."""
    marks = set()
    for value in values:
        if (match := _NUMBER.match(value)) and len(readings := _readings(match[2])) == 1:
            marks.add(next(iter(readings)))
    return None if len(marks) > 1 else "".join(marks)


def with_decimal_point(value: str, mark: str | None = None) -> str:
    """Rewrites `2,5 ms` as `2.5 ms`.

    `mark` is what `decimal_mark` found in the file. `1,500` is ambiguous, and is refused unless the mark is
    known. `1.500` is refused only if `mark` is the empty string.
    """
    if not value.isascii():
        value = value.translate(_FULL_WIDTH)
    if "," not in value and mark is None and not _GROUPED.search(value):
        return value
    match = _NUMBER.match(value)
    if match is None or not (readings := _readings(match[2])):
        return value
    if len(set(readings.values())) > 1:
        if mark is None and "," not in match[2]:
            return value
        if not mark:
            choices = " or ".join(sorted(readings.values(), key=len))
            raise InputError(
                f"{value.strip()[:40]!r} may be {choices}; write it without a thousands separator,"
                " and with other than three decimals"
            )
        readings = {mark: readings[mark]}
    return match[1] + next(iter(readings.values())) + match[3]


def _readings(digits: str) -> dict[str, str]:
    """The plain number that this is under each decimal mark that fits."""
    found = {}
    for mark, other in ".,", ",.":
        groups = rf"[1-9][0-9]{{0,2}}(?:[{other}'\u2019 \xa0\u202f][0-9]{{3}})+"
        if match := re.fullmatch(rf"([0-9]*|{groups})(?:[{mark}]([0-9]+))?", digits):
            found[mark] = re.sub("[^0-9]", "", match[1]) + (f".{match[2]}" if match[2] else "")
    return found
