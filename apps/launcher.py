"""The lab's controller: `python -m qoscast.apps.launcher DEPLOYMENT STATE OPENFLOW_SOCKET API_SOCKET`.

Both sockets are Unix sockets, which reach into other network namespaces and cannot clash with another lab.
"""

import gc
import os
import socket
import sys
import warnings
from contextlib import closing
from pathlib import Path


def choose_hub() -> None:
    """os-ken picks its hub when it is first imported, so whatever imports it comes after this."""
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"
    os.environ["EVENTLET_NO_GREENDNS"] = "yes"
    warnings.simplefilter("ignore")
    import os_ken.base.app_manager  # noqa: F401  Its modules import each other, and this must be the first.


def main(config_file: str, state_file: str, openflow_socket: str, api_socket: str) -> None:
    choose_hub()
    from os_ken.lib import hub
    from pydantic import TypeAdapter

    from qoscast.apps.app_factory import create_apps, start_apps, start_logging
    from qoscast.apps.openflow.switch_socket import datapath_on
    from qoscast.apps.restart.store import Store
    from qoscast.apps.rpc.server import serve_http
    from qoscast.controller.config.controller import ControllerConfig

    errors = start_logging()
    config = TypeAdapter(ControllerConfig).validate_json(Path(config_file).read_bytes())
    store = Store(Path(state_file))
    apps = create_apps(config, store, store.load())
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
