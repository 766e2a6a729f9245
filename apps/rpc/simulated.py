"""Gives the web routes access to a control plane that runs in the simulator."""

from contextlib import AbstractContextManager
from typing import Protocol

from flask import Flask

from qoscast.apps.rpc.web_routes import Counts, create_web_routes
from qoscast.controller.control_plane import ControlPlane


class Simulation(Protocol):
    """What is needed of the simulator. A restart of the controller gives it another control plane."""

    events_before_restart: int

    @property
    def control_plane(self) -> ControlPlane: ...
    def now(self) -> int: ...


class SimulatedController:
    """The `RpcBackend` of the simulator. It answers the routes by plain calls, with the simulator locked."""

    recovering = False

    def __init__(self, simulation: Simulation, lock: AbstractContextManager[object]) -> None:
        self._simulation, self._lock = simulation, lock
        self._served: tuple[ControlPlane, Flask] | None = None

    def answer(self, path: str, body: bytes | None) -> tuple[int, bytes]:
        with self._lock:
            control_plane = self._simulation.control_plane
            if self._served is None or self._served[0] is not control_plane:
                app = Flask(__name__)
                app.register_blueprint(
                    create_web_routes(control_plane, self, self._simulation.events_before_restart)
                )
                self._served = control_plane, app
            method = "GET" if body is None else "POST"
            with self._served[1].test_request_context(path, method=method, data=body):
                response = self._served[1].full_dispatch_request()
            return response.status_code, response.get_data()

    def now(self) -> int:
        return self._simulation.now()

    def pause(self) -> None:
        """Simulated time stands still during a request, so no agent waits for its turn."""

    def save(self) -> None:
        """A simulated restart hands the channels over by itself."""

    def count_bytes(self, places: list[tuple[str, str]]) -> Counts:
        """Simulated switches have no counters. All their traffic is measured at the hosts."""
        return []
