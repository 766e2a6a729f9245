"""Keeps up with the controller and the lab. However many clients there are, they are asked at one pace."""

import json
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from qoscast.apps.rpc.snapshot import StateSnapshot
from qoscast.apps.rpc.trace import EventBatch
from qoscast.apps.rpc.web_routes import Counts
from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.errors import InputError, MachineError
from qoscast.controller.model.network import Network
from qoscast.layout import positions
from qoscast.mininet_topos.lab.private_http import UnavailableError, ask
from qoscast.mininet_topos.lab.rpc import LabRequest, LabState
from qoscast.mininet_topos.runner.figures import FailureCost
from qoscast.web.collector.event_stream import EventStream
from qoscast.web.collector.rates import SwitchRates
from qoscast.web.names import host_name

LOG = logging.getLogger(__name__)
FEED_SECONDS, LAB_SECONDS, COUNT_SECONDS = 0.1, 0.4, 1.0
OVERVIEW_SECONDS, OVERVIEW_BYTES_PER_SECOND = 0.1, 500_000
"""A large overview costs the controller more, so it is asked for less often."""
PATIENCE_SECONDS = 30
MAX_COUNTED = 100

_FEED, _OVERVIEW, _NETWORK = TypeAdapter(EventBatch), TypeAdapter(StateSnapshot), TypeAdapter(Network)
_LAB, _ORDER, _COUNTS = TypeAdapter(LabState), TypeAdapter(LabRequest), TypeAdapter(Counts)
_FAILURES = TypeAdapter(list[FailureCost])


class NoLabError(InputError):
    def __init__(self) -> None:
        super().__init__("this needs a lab; the controller alone cannot act on hosts, links or switches")


class Poller:
    def __init__(self, controller: Path, lab: Path | None) -> None:
        """Returns once both have answered."""
        self._controller, self._lab_socket = controller, lab
        self.controller: Literal["up", "recovering", "down"] = "recovering"
        self.network, self.revision = Network((), (), ()), 0
        self.lab: LabState | None = None
        self.rates = SwitchRates()
        self._overview, self._overview_due = StateSnapshot(), 0.0
        self._feed: EventBatch | None = None
        self._layout: tuple[int, dict[str, tuple[float, float]]] = (0, {})
        self._feeding, self._looking = threading.Lock(), threading.Lock()
        self.changing = threading.Lock()
        """Held from reading a channel to writing it."""
        if lab:
            _until_answered(self.read_lab)
        self.zero = self.lab.zero if self.lab else time.monotonic_ns()
        self.event_stream = EventStream(self.zero)
        _until_answered(self._read_feed)

    def start(self) -> None:
        rounds = [(self._follow, FEED_SECONDS), (self._count, COUNT_SECONDS)]
        for arguments in rounds + [(self.read_lab, LAB_SECONDS)] * bool(self.lab):
            threading.Thread(target=_repeat, args=arguments, daemon=True).start()

    def positions(self) -> dict[str, tuple[float, float]]:
        if self._layout[0] != self.revision:
            self._layout = self.revision, positions(self.network)
        return self._layout[1]

    def overview(self, fresh: bool = False) -> StateSnapshot:
        """The last that the controller gave, if it is away."""
        with self._looking:
            if fresh or time.monotonic() >= self._overview_due:
                text = b""
                with suppress(UnavailableError):
                    for _ in range(2):  # Again, if the controller turns out to have just come back.
                        was_up, life = self.controller == "up", self._feed and self._feed.boot_id
                        overview = _OVERVIEW.validate_json(text := self.ask_controller("overview"))
                        self._follow()  # Afterwards, since that tells whether it was in mid-recovery.
                        if self.controller != "up":
                            break
                        if was_up and self._feed and self._feed.boot_id == life:
                            self._overview = overview
                            channels = (view.channel for view in overview.channels)
                            self.event_stream.bounds = {each.name: each.delay_bound for each in channels}
                            break
                rest = max(OVERVIEW_SECONDS, len(text) / OVERVIEW_BYTES_PER_SECOND)
                self._overview_due = time.monotonic() + rest
            return self._overview

    def require_controller(self) -> None:
        if self.controller != "up":
            raise UnavailableError(f"the controller is {self.controller}; try again in a moment")

    def ask_controller(self, route: str, body: bytes | None = None) -> bytes:
        try:
            return ask("the controller", self._controller, f"/internal/{route}", body, PATIENCE_SECONDS)
        except UnavailableError:
            if not self._controller.exists():
                self._set_controller("down")
            raise

    def order(self, order: LabRequest) -> None:
        self._ask_lab("/order", _ORDER.dump_json(order))
        self.read_lab()

    def failures(self) -> list[FailureCost]:
        return _FAILURES.validate_json(self._ask_lab("/failures", b""))

    def read_lab(self) -> None:
        standby = [
            (view.channel.name, host_name(self.network, member.switch_port))
            for view in self._overview.channels
            for member in view.members
            if member.state is MemberState.STANDBY
        ]
        view = _LAB.validate_json(self._ask_lab("/view", json.dumps(standby).encode()))
        if self.lab is None or view.time > self.lab.time:
            self.lab = view

    def _ask_lab(self, route: str, body: bytes) -> bytes:
        if self._lab_socket is None:
            raise NoLabError
        return ask("the lab", self._lab_socket, route, body, PATIENCE_SECONDS)

    def _follow(self) -> None:
        try:
            self._read_feed()
        except UnavailableError:
            self._set_controller("down")

    def _read_feed(self) -> None:
        with self._feeding:
            feed, before = _FEED.validate_json(self.ask_controller("feed", b"")), self._feed
            reborn = before is None or before.boot_id != feed.boot_id
            if reborn:
                self.event_stream.begin_again()
            if reborn or (before and before.network_revision != feed.network_revision):
                network = _NETWORK.validate_json(self.ask_controller("network"))
                if network != self.network:
                    self.network, self.revision = network, self.revision + 1
                    self.event_stream.note("topology", time.monotonic_ns(), "the topology has changed")
            # What a new controller adopts is not something that its agents did.
            adopting = feed.recovering or bool(before and (reborn or before.recovering))
            self.event_stream.record(self.network, feed, replayable=not adopting)
            self._feed = feed
            self._set_controller("recovering" if feed.recovering else "up")

    def _set_controller(self, state: Literal["up", "recovering", "down"]) -> None:
        if state != self.controller:
            self.controller, self._overview_due = state, 0
            self.event_stream.note(
                "controller", time.monotonic_ns(), f"the controller is {state}", up=state == "up"
            )

    def _count(self) -> None:
        at_hosts = {
            (name, host) for name, host, reading in (self.lab.receivers if self.lab else ()) if reading
        }
        places = {
            (view.channel.name, member.switch_port[0]): None
            for view in self.overview().channels
            for member in view.members
            if member.reached
            and (view.channel.name, host_name(self.network, member.switch_port)) not in at_hosts
        }
        counts: Counts = []
        with suppress(UnavailableError):
            if places:
                body = json.dumps(list(places)[:MAX_COUNTED]).encode()
                counts = _COUNTS.validate_json(self.ask_controller("counts", body))
        self.rates.add(time.monotonic_ns(), counts)


def _until_answered(work: Callable[[], None]) -> None:
    while True:
        with suppress(UnavailableError):
            return work()
        time.sleep(0.02)


def _repeat(work: Callable[[], None], seconds: float) -> None:
    while True:
        time.sleep(seconds)
        try:
            work()
        except MachineError:
            pass  # It is away, or ending; and if it is broken, it says so itself.
        except Exception:
            LOG.exception("the dashboard could not read the network's state")
