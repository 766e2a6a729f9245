"""Exit statuses, and the one message that goes with an error."""

import re
import sys

BAD_INPUT = 2
PROMISE_NOT_MET = 3
INTERRUPTED = 130


def printable(text: str) -> str:
    """Replaces control characters, so that a user's text cannot send commands to the terminal."""
    return re.sub("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", text)


def report_error(error: Exception) -> int:
    print(f"error: {printable(str(error))}", file=sys.stderr)
    return BAD_INPUT
