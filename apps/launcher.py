"""The lab's controller: `python -m qoscast.apps.launcher CONFIG STATE OPENFLOW_SOCKET API_SOCKET`.

Both sockets are Unix sockets, which reach into other network namespaces and cannot clash with another lab.
"""

import gc
import socket
import sys
from contextlib import closing
from pathlib import Path

from qoscast.apps.hub_choice import choose_hub
from qoscast.controller.model.errors import InputError


def main(config_file: str, state_file: str, openflow_socket: str, api_socket: str) -> None:
    choose_hub()
    from os_ken.lib import hub
    from pydantic import TypeAdapter

    from qoscast.apps.app_factory import create_apps, start_logging
    from qoscast.apps.openflow.switch_socket import datapath_on
    from qoscast.apps.os_ken_internals import start_apps
    from qoscast.apps.restart.store import Store
    from qoscast.apps.rpc.server import serve_http
    from qoscast.apps.user_apps.runner import UserAppRunner
    from qoscast.controller.config.controller import ControllerConfig

    config = TypeAdapter(ControllerConfig).validate_json(Path(config_file).read_bytes())
    errors = start_logging(config.user_apps)
    store = Store(Path(state_file))
    apps = create_apps(config, store, store.load())
    sys.stdout = sys.stderr  # What a user's app prints must not get into the lab's JSON.
    try:
        UserAppRunner().load(config.user_apps)
    except InputError as error:
        sys.exit(f"controller: {error}")
    start_apps()
    switches = hub.listen(openflow_socket, family=socket.AF_UNIX, backlog=1024)
    serve_http(apps, errors, api_socket)
    gc.set_threshold(20_000)
    gc.freeze()  # A full collection of the libraries' objects would stall a repair.

    def serve(connection: socket.socket) -> None:
        with closing(
            datapath_on(connection, (openflow_socket, 0), apps.dispatcher.deliver_at_once)
        ) as datapath:
            datapath.serve()

    while True:
        hub.spawn(serve, switches.accept()[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
