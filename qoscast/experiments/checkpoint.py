"""Finished runs on disk, so that an interrupted command goes on where it stopped.

One line a run: a checksum, a space, and JSON. A run's key covers its settings, its seed and the code that
measured it, so results of anything else are never taken for it. Lines are only ever appended.
"""

import json
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

from qoscast.experiments.trials import Row


@dataclass(frozen=True)
class Record:
    """The measurements of one finished run."""

    key: str
    rows: list[Row]
    cpu_seconds: float


class Checkpoint:
    """Reads the records that the file already has, and appends new ones."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.records: dict[str, Record] = {}
        self.damaged = 0
        """The number of lines that were cut short or altered. Their runs are simply made again."""
        path.touch()
        line = b"\n"
        with path.open("rb") as lines:
            for line in lines:
                self._read(line.strip())
        if not line.endswith(b"\n"):
            self._append(b"\n")

    def add(self, record: Record) -> None:
        body = json.dumps(asdict(record), separators=(",", ":")).encode()
        self._append(b"%08x %s\n" % (zlib.crc32(body), body))
        self.records[record.key] = record

    def _append(self, data: bytes) -> None:
        with self._path.open("ab") as file:
            file.write(data)

    def _read(self, line: bytes) -> None:
        checksum, _, body = line.partition(b" ")
        if body and checksum == b"%08x" % zlib.crc32(body):
            record = Record(**json.loads(body))
            self.records[record.key] = record
        elif line:
            self.damaged += 1
