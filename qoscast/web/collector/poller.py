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
from qoscast.mininet_topos.lab.video.pictures import PICTURES_FOLDER, Picture, latest_pictures
from qoscast.mininet_topos.runner.figures import FailureCost
from qoscast.mininet_topos.runner.private_http import Answer, UnavailableError, ask
from qoscast.mininet_topos.runner.rpc import LabRequest, LabState
from qoscast.untangle import Untangled, untangle
from qoscast.web.collector.event_stream import EventStream
from qoscast.web.collector.rates import SwitchRates
from qoscast.web.names import host_name

LOG = logging.getLogger(__name__)
EVENT_SECONDS, LAB_SECONDS, COUNT_SECONDS = 0.1, 0.4, 1.0
SNAPSHOT_SECONDS, SNAPSHOT_BYTES_PER_SECOND = 0.1, 500_000
"""A large snapshot costs the controller more, so it is asked for less often."""
PATIENCE_SECONDS = 30
MAX_COUNTED = 100

_BATCH, _SNAPSHOT, _NETWORK = TypeAdapter(EventBatch), TypeAdapter(StateSnapshot), TypeAdapter(Network)
_LAB, _LAB_REQUEST, _COUNTS = TypeAdapter(LabState), TypeAdapter(LabRequest), TypeAdapter(Counts)
_FAILURES = TypeAdapter(list[FailureCost])


class NoLabError(InputError):
    """The request needs a lab, and this is a stand-alone controller. It gets status 409."""

    def __init__(self) -> None:
        super().__init__("this needs a lab; the controller alone cannot act on hosts, links or switches")


class Poller:
    """Polls the private sockets of the controller and the lab, and holds their latest answers."""

    def __init__(
        self, controller: Path | Answer, lab: Path | Answer | None, now: Callable[[], int] = time.monotonic_ns
    ) -> None:
        """Returns once the controller, and the lab if there is one, have answered. `now` reads the
        controller's clock."""
        self.now = now
        self._lab_lock, self._stopped = threading.Lock(), threading.Event()
        self._controller, self._lab_socket = controller, lab
        self.controller: Literal["up", "recovering", "down"] = "recovering"
        self.network, self.revision = Network((), (), ()), 0
        self.lab: LabState | None = None
        self.rates = SwitchRates()
        self._snapshot, self._snapshot_due = StateSnapshot(), 0.0
        self._last_batch: EventBatch | None = None
        self._layout: tuple[int, dict[str, tuple[float, float]]] = (0, {})
        self._untangled: tuple[int, Untangled] | None = None
        self._events_lock, self._snapshot_lock = threading.Lock(), threading.Lock()
        self.changing = threading.Lock()
        """A request that changes a channel holds this from reading the channel to writing it."""
        if lab:
            _until_answered(self.read_lab)
        self.zero = self.lab.zero if self.lab else self.now()
        self.event_stream = EventStream(self.zero)
        _until_answered(self._read_events)

    def start(self) -> None:
        rounds = [(self._poll_events, EVENT_SECONDS), (self._poll_counters, COUNT_SECONDS)]
        for arguments in rounds + [(self.read_lab, LAB_SECONDS)] * bool(self.lab):
            threading.Thread(target=_repeat, args=(*arguments, self._stopped), daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def positions(self) -> dict[str, tuple[float, float]]:
        if self._layout[0] != self.revision:
            self._layout = self.revision, positions(self.network)
        return self._layout[1]

    def untangled(self) -> Untangled:
        if self._untangled is None or self._untangled[0] != self.revision:
            self._untangled = self.revision, untangle(self.network)
        return self._untangled[1]

    def snapshot(self, fresh: bool = False) -> StateSnapshot:
        """Returns a recent snapshot or, while the controller is away, the last that it gave."""
        with self._snapshot_lock:
            if fresh or time.monotonic() >= self._snapshot_due:
                text = b""
                with suppress(UnavailableError):
                    for _ in range(2):  # Ask again if the controller has just come back.
                        was_up, boot_id = (
                            self.controller == "up",
                            self._last_batch and self._last_batch.boot_id,
                        )
                        snapshot = _SNAPSHOT.validate_json(text := self.ask_controller("overview"))
                        self._poll_events()  # This tells whether it was still recovering.
                        if self.controller != "up":
                            break
                        if was_up and self._last_batch and self._last_batch.boot_id == boot_id:
                            self._snapshot = snapshot
                            channels = (view.channel for view in snapshot.channels)
                            self.event_stream.bounds = {each.name: each.delay_bound for each in channels}
                            break
                rest = max(SNAPSHOT_SECONDS, len(text) / SNAPSHOT_BYTES_PER_SECOND)
                self._snapshot_due = time.monotonic() + rest
            return self._snapshot

    def require_controller(self) -> None:
        if self.controller != "up":
            raise UnavailableError(f"the controller is {self.controller}; try again in a moment")

    def ask_controller(self, route: str, body: bytes | None = None) -> bytes:
        try:
            return ask("the controller", self._controller, f"/internal/{route}", body, PATIENCE_SECONDS)
        except UnavailableError:
            if isinstance(self._controller, Path) and not self._controller.exists():
                self._set_controller("down")
            raise

    def send_to_lab(self, request: LabRequest) -> None:
        self._ask_lab("/order", _LAB_REQUEST.dump_json(request))
        self.read_lab()

    def scenario(self) -> str:
        return self._ask_lab("/scenario", b"").decode()

    def failures(self) -> list[FailureCost]:
        return _FAILURES.validate_json(self._ask_lab("/failures", b""))

    def pictures(self) -> list[Picture]:
        if not isinstance(self._lab_socket, Path):  # Only the lab has video.
            return []
        return latest_pictures(self._lab_socket.with_name(PICTURES_FOLDER))

    def read_lab(self) -> None:
        standby = [
            (view.channel.name, host_name(self.network, member.switch_port))
            for view in self._snapshot.channels
            for member in view.members
            if member.state is MemberState.STANDBY
        ]
        with self._lab_lock:  # An older answer must not replace a newer one.
            self.lab = _LAB.validate_json(self._ask_lab("/view", json.dumps(standby).encode()))

    def _ask_lab(self, route: str, body: bytes) -> bytes:
        if self._lab_socket is None:
            raise NoLabError
        return ask("the lab", self._lab_socket, route, body, PATIENCE_SECONDS)

    def _poll_events(self) -> None:
        try:
            self._read_events()
        except UnavailableError:
            self._set_controller("down")

    def _read_events(self) -> None:
        with self._events_lock:
            batch, before = _BATCH.validate_json(self.ask_controller("feed", b"")), self._last_batch
            restarted = before is None or before.boot_id != batch.boot_id
            if restarted:
                self.event_stream.on_controller_restart()
            if restarted or (before and before.network_revision != batch.network_revision):
                network = _NETWORK.validate_json(self.ask_controller("network"))
                if network != self.network:
                    self.network, self.revision = network, self.revision + 1
                    self.event_stream.note("topology", self.now(), "the topology has changed")
            if self.lab and any(each.kind == "link" and not each.up for each in batch.trace_events):
                with suppress(MachineError):  # The lab knows at once whether a switch was the cause.
                    self.read_lab()
                self.event_stream.failed_in_lab = self.lab.failed_switches
            # What a new controller adopts is not something that its agents did.
            adopting = batch.recovering or bool(before and (restarted or before.recovering))
            self.event_stream.record(self.network, batch, replayable=not adopting)
            self._last_batch = batch
            self._set_controller("recovering" if batch.recovering else "up")

    def _set_controller(self, state: Literal["up", "recovering", "down"]) -> None:
        if state != self.controller:
            self.controller, self._snapshot_due = state, 0
            self.event_stream.note("controller", self.now(), f"the controller is {state}", up=state == "up")

    def _poll_counters(self) -> None:
        at_hosts = {(name, host) for name, host, sample in (self.lab.receivers if self.lab else ()) if sample}
        places = {
            (view.channel.name, member.switch_port[0]): None
            for view in self.snapshot().channels
            for member in view.members
            if member.reached
            and (view.channel.name, host_name(self.network, member.switch_port)) not in at_hosts
        }
        counts: Counts = []
        with suppress(UnavailableError):
            if places:
                body = json.dumps(list(places)[:MAX_COUNTED]).encode()
                counts = _COUNTS.validate_json(self.ask_controller("counts", body))
        self.rates.add(self.now(), counts)


def _until_answered(work: Callable[[], None]) -> None:
    while True:
        with suppress(UnavailableError):
            return work()
        time.sleep(0.02)


def _repeat(work: Callable[[], None], seconds: float, stopped: threading.Event) -> None:
    while not stopped.wait(seconds):
        try:
            work()
        except MachineError:
            pass  # The controller or the lab is away or ending. Each reports its own errors.
        except Exception:
            LOG.exception("the dashboard could not read the network's state")
