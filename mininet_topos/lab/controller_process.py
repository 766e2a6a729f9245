"""The controller, as a process of its own that the lab reaches only through its API."""

import json
import socket
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from pydantic import TypeAdapter

from controller.model.deployment import Deployment, Holdings, Status
from controller.model.errors import MachineError
from controller.model.network import Endpoint
from mininet_topos.lab.commands import PATIENCE_SECONDS, python_module, spawn, wait_for


class ControllerProcess:
    def __init__(self, deployment: Deployment, scratch: Path) -> None:
        self.openflow_socket = scratch / "openflow.sock"
        self._api_socket = scratch / "api.sock"
        file = scratch / "deployment.json"
        file.write_bytes(TypeAdapter(Deployment).dump_json(deployment))
        self._process = spawn(python_module("apps.launcher", file, self.openflow_socket, self._api_socket))
        self._status = TypeAdapter(Status)
        self._holdings = TypeAdapter(Holdings)

    def wait_until_listening(self) -> None:
        wait_for(lambda: self._require_running() and self._api_socket.exists(), lambda: "the controller")

    def status(self, after: int = 0) -> Status:
        return self._status.validate_json(self._ask(f"/internal/status?after={after}"))

    def holdings(self) -> Holdings:
        return self._holdings.validate_json(self._ask("/internal/holdings"))

    def set_background(self, loads: Mapping[Endpoint, int]) -> None:
        self._ask("/internal/background", json.dumps([(*end, rate) for end, rate in loads.items()]))

    def _require_running(self) -> bool:
        if self._process.poll() is not None:
            raise MachineError(f"the controller has stopped, with status {self._process.returncode}")
        return True

    def _ask(self, path: str, body: str | None = None) -> bytes:
        connection = HTTPConnection("localhost")
        try:
            with socket.socket(socket.AF_UNIX) as connection.sock:
                connection.sock.settimeout(PATIENCE_SECONDS)
                connection.sock.connect(str(self._api_socket))
                connection.request("GET" if body is None else "POST", path, body)
                response = connection.getresponse()
                if response.status != 200:
                    raise HTTPException(f"status {response.status}")
                return response.read()
        except (OSError, HTTPException) as error:
            self._require_running()
            raise MachineError(f"the controller does not answer: {error}") from None
