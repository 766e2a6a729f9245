"""The controller, as a process of its own that the lab reaches only through its API."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import TypeAdapter

from qoscast.controller.config.controller import ControllerConfig
from qoscast.controller.model.channel import Channel, MemberEvent
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.status import ControllerStatus, InstalledState
from qoscast.mininet_topos.lab.commands import PATIENCE_SECONDS, python_module, spawn, wait_for
from qoscast.mininet_topos.lab.priority import CONTROLLER_NICE
from qoscast.mininet_topos.runner.private_http import UnavailableError, ask

API_SOCKET = "api.sock"
CLAIM_SECONDS = 1
"""The longest that a failure waits for a running controller to say what it protects."""


class ControllerProcess:
    """Starts, restarts and queries the controller. It keeps the member events and the counters across
    restarts."""

    def __init__(self, config: ControllerConfig, scratch: Path) -> None:
        self.openflow_socket = scratch / "openflow.sock"
        self._api_socket = scratch / API_SOCKET
        file = scratch / "deployment.json"
        file.write_bytes(TypeAdapter(ControllerConfig).dump_json(config))
        arguments = file, scratch / "state.json", self.openflow_socket, self._api_socket
        self._command = python_module("qoscast.apps.launcher", *arguments)
        self._process = spawn(self._command, nice=CONTROLLER_NICE)
        self._status = TypeAdapter(ControllerStatus)
        self._installed_state = TypeAdapter(InstalledState)
        self._protection = TypeAdapter(list[Protection])
        self._claims: list[Protection] = []
        self._restarting = False
        self._member_events: list[MemberEvent] = []
        self._earlier_member_events = 0
        self._earlier = ControllerStatus(0, 0, True, (), {})

    def restart(self) -> None:
        """Kills the controller with SIGKILL, and starts it again."""
        self._earlier, self._earlier_member_events = self.status(), len(self._member_events)
        self._restarting = True
        self._process.kill()
        self._process.wait()
        for path in self._api_socket, self.openflow_socket:
            path.unlink(missing_ok=True)
        self._process = spawn(self._command, nice=CONTROLLER_NICE)

    def wait_until_listening(self) -> None:
        wait_for(lambda: self._require_running() and self._api_socket.exists(), lambda: "the controller")

    def status(self, after: int = 0) -> ControllerStatus:
        """Returns the status, with totals over all restarts. A controller that is starting counts as busy."""
        earlier = self._earlier
        if self._require_running() and not self._api_socket.exists():
            return replace(earlier, busy=True, member_events=tuple(self._member_events[after:]))
        heard = len(self._member_events) - self._earlier_member_events
        own = self._status.validate_json(self._ask(f"/internal/status?after={heard}"))
        self._member_events += own.member_events
        self._restarting &= own.busy
        return replace(
            own,
            member_events=tuple(self._member_events[after:]),
            messages=dict(Counter(earlier.messages) + Counter(own.messages)),
            openflow_errors=earlier.openflow_errors + own.openflow_errors,
            internal_errors=earlier.internal_errors + own.internal_errors,
            corrections=earlier.corrections + own.corrections,
        )

    def installed_state(self) -> InstalledState:
        return self._installed_state.validate_json(self._ask("/internal/holdings"))

    def protection(self) -> list[Protection]:
        """During a restart the switches keep their rules, so the last claims before the kill still stand."""
        seconds = CLAIM_SECONDS / 10 if self._restarting else CLAIM_SECONDS
        try:
            answer = ask("the controller", self._api_socket, "/internal/protection", None, seconds)
        except UnavailableError:
            return self._claims if self._restarting else []
        self._claims, self._restarting = self._protection.validate_json(answer), False
        return self._claims

    def set_background(self, loads: Mapping[SwitchPort, int]) -> None:
        self._ask(
            "/internal/background",
            json.dumps([(*switch_port, rate) for switch_port, rate in loads.items()]).encode(),
        )

    def put_channel(self, channel: Channel) -> None:
        self._ask("/internal/put-channel", TypeAdapter(Channel).dump_json(channel))

    def delete_channel(self, name: str) -> None:
        self._ask("/internal/delete-channel", name.encode())

    def _require_running(self) -> bool:
        if self._process.poll() is not None:
            raise MachineError(f"the controller has stopped, with status {self._process.returncode}")
        return True

    def _ask(self, path: str, body: bytes | None = None) -> bytes:
        self.wait_until_listening()
        try:
            return ask("the controller", self._api_socket, path, body, PATIENCE_SECONDS)
        except UnavailableError:
            self._require_running()
            raise
