"""What the apps have to tell the user. They never wait for the terminal."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Literal

Tone = Literal["plain", "good", "bad", "limit"]
MAX_REMEMBERED = 10_000


@dataclass(frozen=True)
class Line:
    time: int
    tone: Tone
    text: str


class Story:
    def __init__(self) -> None:
        self._lines: deque[Line] = deque()
        self._said: set[str] = set()

    def tell(self, text: str, tone: Tone = "plain") -> None:
        self._lines.append(Line(time.monotonic_ns(), tone, text))

    def warn_once(self, text: str, about: str = "") -> None:
        """Once for each `about`, or for each text."""
        if (about or text) not in self._said and len(self._said) < MAX_REMEMBERED:
            self._said.add(about or text)
            self.tell(text, "limit")

    def take(self) -> list[Line]:
        lines = list(self._lines)
        self._lines.clear()
        return lines
