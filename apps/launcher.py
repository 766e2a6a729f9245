"""The controller's process: `python -m apps.launcher DEPLOYMENT STATE OPENFLOW_SOCKET API_SOCKET [FD]`.

Both sockets are Unix sockets, which reach into other network namespaces and cannot clash with another lab.
FD is an inherited socket that listens for the dashboard.
"""

import gc
import logging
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


def main(
    deployment_file: str, state_file: str, openflow_socket: str, api_socket: str, dashboard_fd: str = ""
) -> None:
    # The hub is chosen when os-ken is first imported, so these imports cannot move to the top.
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"
    os.environ["EVENTLET_NO_GREENDNS"] = "yes"
    warnings.simplefilter("ignore")
    from os_ken import cfg
    from os_ken.base.app_manager import AppManager, OSKenApp
    from os_ken.controller.controller import datapath_connection_factory
    from os_ken.controller.ofp_handler import OFPHandler
    from os_ken.lib import hub
    from pydantic import TypeAdapter

    from apps.agents import Agents
    from apps.discovery import Discovery
    from apps.hosts.assembly import assemble_host_apps
    from apps.packets import PacketSorter
    from apps.recovery import Recovery
    from apps.store import VERSION, State, Store
    from apps.unicast import UnicastRouter
    from apps.web.internal import Apps, ErrorCounter
    from apps.web.serving import serve_http
    from apps.writer import SwitchWriter
    from controller.model.deployment import Deployment

    errors = ErrorCounter()
    logging.basicConfig(format="controller: %(message)s", handlers=[logging.StreamHandler(), errors])
    deployment = TypeAdapter(Deployment).validate_json(Path(deployment_file).read_bytes())

    # By default os-ken never drops a switch that has stopped answering.
    cfg.CONF.set_override("echo_request_interval", 2)
    cfg.CONF.set_override("maximum_unreplied_echo_requests", 2)
    manager = AppManager.get_instance()
    handshaker = manager.instantiate(OFPHandler)
    network = deployment.network
    writer = manager.instantiate(SwitchWriter, network)
    store = Store(Path(state_file))
    stored = store.load()
    agents = manager.instantiate(Agents, deployment, writer, stored or State(VERSION))
    hosts = assemble_host_apps(manager, agents, writer)
    manager.instantiate(PacketSorter, writer)
    discovery = manager.instantiate(Discovery, deployment, agents.fleet, writer)
    unicast = manager.instantiate(UnicastRouter, network, agents.fleet.tables, writer)
    parts = writer, agents, discovery, hosts.membership, hosts.sources
    recovery = manager.instantiate(Recovery, deployment, store, stored, parts)
    for app in manager.applications.values():
        # OFPHandler's own start() would listen on every address, on two TCP ports.
        OSKenApp.start(app) if app is handshaker else app.start()

    switches = hub.listen(openflow_socket, family=socket.AF_UNIX, backlog=1024)
    apps = Apps(writer, agents, discovery, hosts.membership, unicast, recovery)
    serve_http(apps, errors, api_socket, int(dashboard_fd) if dashboard_fd else None)
    gc.freeze()  # A full collection of the libraries' objects would stall a repair.
    while True:
        connection, _ = switches.accept()
        hub.spawn(datapath_connection_factory, UnixConnection(connection), (openflow_socket, 0))


if __name__ == "__main__":
    main(*sys.argv[1:])
