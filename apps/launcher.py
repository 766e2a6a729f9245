"""The lab's controller: `python -m apps.launcher DEPLOYMENT STATE OPENFLOW_SOCKET API_SOCKET`.

Both sockets are Unix sockets, which reach into other network namespaces and cannot clash with another lab.
"""

import gc
import os
import socket
import sys
import warnings
from pathlib import Path
from typing import Any


class UnixConnection:
    """os-ken sets TCP_NODELAY on every connection, which a Unix socket refuses."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def setsockopt(self, *option: int) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)


def choose_hub() -> None:
    """os-ken picks its hub when it is first imported, so whatever imports it comes after this."""
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"
    os.environ["EVENTLET_NO_GREENDNS"] = "yes"
    warnings.simplefilter("ignore")
    import os_ken.base.app_manager  # noqa: F401  Its modules import each other, and this must be the first.


def main(deployment_file: str, state_file: str, openflow_socket: str, api_socket: str) -> None:
    choose_hub()
    from os_ken.controller.controller import datapath_connection_factory
    from os_ken.lib import hub
    from pydantic import TypeAdapter

    from apps.assembly import assemble, start_apps, start_logging
    from apps.store import Store
    from apps.web.serving import serve_http
    from controller.model.deployment import Deployment

    errors = start_logging()
    deployment = TypeAdapter(Deployment).validate_json(Path(deployment_file).read_bytes())
    store = Store(Path(state_file))
    apps = assemble(deployment, store, store.load())
    start_apps()
    switches = hub.listen(openflow_socket, family=socket.AF_UNIX, backlog=1024)
    serve_http(apps, errors, api_socket)
    gc.set_threshold(20_000)
    gc.freeze()  # A full collection of the libraries' objects would stall a repair.
    while True:
        connection, _ = switches.accept()
        hub.spawn(datapath_connection_factory, UnixConnection(connection), (openflow_socket, 0))


if __name__ == "__main__":
    main(*sys.argv[1:])
