"""Keeps a lab running for its dashboard."""

import signal
import time
from collections.abc import Callable

from controller.model.units import SECOND
from mininet_topos.playing.director import POLL, Director

SIGNAL_ECHO_SECONDS = 0.3


def stay_open(director: Director, on_open: Callable[[], None]) -> None:
    """Narrates until Ctrl-C, which is this run's proper end and must not strike in mid-step."""
    presses: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        on_open()
        while not presses:
            time.sleep(POLL / SECOND)
            with director.lock:
                director.look_if_quiet(director.listen(), until=director.stage.now() + 10 * SECOND)
        time.sleep(SIGNAL_ECHO_SECONDS)  # A signal to the whole process group comes twice.
    finally:
        signal.signal(signal.SIGINT, usual)
