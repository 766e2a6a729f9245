"""How large a file's structure may be, whatever its format."""

from qoscast.controller.model.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 4_000_000
MAX_ITEMS = 400_000
"""One list or mapping may have this many items."""
MAX_NAME = 200


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise too_deep()


def too_deep(*place: str) -> InputError:
    return InputError(": ".join([*place, f"nested deeper than the limit of {MAX_DEPTH} levels"]))


def too_long(place: str) -> InputError:
    return InputError(f"{place}: more than the limit of {MAX_ITEMS:,} items in one list or mapping")
