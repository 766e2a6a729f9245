"""Errors that a user can act on. The command line prints them as one message and exits with status 2."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class QoscastError(Exception):
    """The base of all errors that are shown to the user without a traceback."""


class InputError(QoscastError, ValueError):
    """A file, option or command is wrong."""


class MachineError(QoscastError):
    """This machine cannot run the lab."""


def unknown_name_error(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a name that is not among the known ones, with the nearest or else the first few."""
    names = list(known)
    by_folded = {each.casefold(): each for each in names}
    if close := get_close_matches(name.casefold()[:200], by_folded, n=1, cutoff=0.7):
        hint = f"did you mean {by_folded[close[0]]!r}?"
    elif names:
        hint = "choose from " + ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    else:
        hint = "there are none"
    return InputError(f"unknown {kind} {name[:200]!r}; {hint}")


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Put the place, such as an option, in front of an error's cause."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
