"""The logger for what the stand-alone controller tells its user, such as a switch that connects.

Records wait in a queue until the main loop prints them, so that no app ever waits for the terminal. INFO is
for ordinary events, ERROR for a failure in the network, and WARNING for something that the controller cannot
do. Each warning is given only once.
"""

import logging
import time
from logging.handlers import QueueHandler
from queue import SimpleQueue

USER_LOG = logging.getLogger(__name__)
MAX_WARNINGS = 10_000


class UserLogHandler(QueueHandler):
    """Drops repeated warnings, and gives each record the time on the controller's clock, as `monotonic_ns`.

    Two warnings are the same if their texts are, or if both were given the same `extra={"about": ...}`.
    """

    queue: SimpleQueue[logging.LogRecord]

    def __init__(self) -> None:
        super().__init__(SimpleQueue())
        self._warned_about: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:
            about = getattr(record, "about", record.getMessage())
            if about in self._warned_about or len(self._warned_about) >= MAX_WARNINGS:
                return
            self._warned_about.add(about)
        record.monotonic_ns = time.monotonic_ns()
        super().emit(record)


def start_user_log() -> SimpleQueue[logging.LogRecord]:
    """Returns the queue in which the records arrive."""
    USER_LOG.addHandler(handler := UserLogHandler())
    USER_LOG.setLevel(logging.INFO)
    USER_LOG.propagate = False  # The root logger would count a failed link as an error of the controller.
    return handler.queue
