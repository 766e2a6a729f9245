"""Puts together the controller of `qoscast controller`. Import it only after `choose_hub`."""

import gc
import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from eventlet.greenio import GreenSocket
from os_ken.base.app_manager import AppManager
from os_ken.lib import hub

from qoscast.apps.app_factory import create_apps, start_logging
from qoscast.apps.discovery.host_tracker import HostTracker
from qoscast.apps.discovery.topology_discovery import TopologyDiscovery
from qoscast.apps.openflow.switch_socket import datapath_on
from qoscast.apps.os_ken_internals import on_version_mismatch, start_apps
from qoscast.apps.restart.config_digest import config_digests, without_edited_channels
from qoscast.apps.restart.store import Store
from qoscast.apps.rpc.server import serve_http
from qoscast.apps.user_apps.runner import UserAppRunner
from qoscast.apps.user_log import USER_LOG, start_user_log
from qoscast.controller.config.controller import ControllerConfig
from qoscast.controller.config.standalone import StandaloneConfig
from qoscast.controller.discovery.topology_db import TopologyDb, TopologySnapshot, locate_sources


class StandaloneController:
    """Runs the apps for a network whose topology is not known, and accepts its switches over TCP."""

    def __init__(self, settings: StandaloneConfig, state_file: Path, user_apps: tuple[str, ...]) -> None:
        self.user_log = start_user_log()
        self._errors = start_logging(user_apps)
        store, digests = Store(state_file), config_digests(settings)
        stored = store.load()
        # Without the stored topology, our rules in the switches cannot be told apart from any others.
        stored = without_edited_channels(stored, digests) if stored and stored.chart else None
        self.topology_db = TopologyDb(
            settings, stored.chart if stored and stored.chart else TopologySnapshot()
        )
        network = self.topology_db.network()
        channels = tuple(locate_sources(settings.channels, network.hosts).values())
        config = ControllerConfig(network, channels, settings.signalling, settings.bfd, user_apps)
        self.apps = create_apps(config, store, stored, (TopologyDiscovery, self.topology_db))
        discovery = self.apps.discovery
        assert isinstance(discovery, TopologyDiscovery)
        self.apps.restart.complete = lambda state: replace(state, chart=discovery.snapshot, terms=digests)
        AppManager.get_instance().instantiate(HostTracker, self.apps, discovery)
        UserAppRunner().load(user_apps)
        on_version_mismatch(self._explain_version)

    def start(self, listener: socket.socket, api_socket: str | None) -> None:
        start_apps()
        if api_socket is not None:
            serve_http(self.apps, self._errors, api_socket)
        gc.freeze()  # A full collection of the libraries' objects would stall a repair.
        hub.spawn(self._accept, GreenSocket(listener))

    def run_for(self, seconds: float) -> None:
        hub.sleep(seconds)

    def _accept(self, listener: Any) -> None:
        while True:
            try:
                hub.spawn(self._serve, *listener.accept())
            except OSError as error:
                USER_LOG.warning(f"cannot take a switch's connection: {error.strerror}")
                hub.sleep(0.1)

    def _serve(self, connection: Any, address: tuple[str, int]) -> None:
        datapath = datapath_on(connection, address, self.apps.dispatcher.deliver_at_once)
        try:
            datapath.serve()
        except Exception:  # os-ken's parsers raise whatever they run into.
            if datapath.id is not None:
                raise
            USER_LOG.warning(f"something at {address[0]} connects, but does not speak OpenFlow")
        finally:
            datapath.close()

    def _explain_version(self) -> None:
        """os-ken would say this in its own terms, each time that the switch tries to connect."""
        USER_LOG.warning(
            "a switch does not speak OpenFlow 1.3, and is turned away. In Mininet, use "
            "`--switch ovs,protocols=OpenFlow13`"
        )
