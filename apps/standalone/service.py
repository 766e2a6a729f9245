"""The stand-alone controller, put together. Import it only after `launcher.choose_hub`."""

import gc
import logging
import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from eventlet.greenio import GreenSocket
from os_ken.base.app_manager import AppManager
from os_ken.lib import hub

from apps.assembly import assemble, start_apps, start_logging
from apps.standalone.explorer import Explorer
from apps.standalone.finder import HostFinder
from apps.standalone.story import Story
from apps.standalone.terms import terms_of, under_terms
from apps.store import Store
from apps.switch_socket import datapath_on
from apps.web.serving import serve_http
from controller.charting.chart import Chart, Charter, placed
from controller.charting.settings import Settings
from controller.model.deployment import Deployment


class Service:
    def __init__(self, settings: Settings, state_file: Path) -> None:
        self.story = Story()
        self._errors = start_logging()
        store, terms = Store(state_file), terms_of(settings)
        stored = store.load()
        # Without the chart, the switches' rules cannot be told apart from anybody else's.
        stored = under_terms(stored, terms) if stored and stored.chart else None
        self.charter = Charter(settings, stored.chart if stored and stored.chart else Chart())
        network = self.charter.network()
        channels = tuple(placed(settings.channels, network.hosts).values())
        deployment = Deployment(network, channels, settings.signalling, settings.bfd)
        self.apps = assemble(deployment, store, stored, (Explorer, self.charter, self.story))
        explorer = self.apps.discovery
        assert isinstance(explorer, Explorer)
        self.apps.recovery.complete = lambda state: replace(state, chart=explorer.chart, terms=terms)
        AppManager.get_instance().instantiate(HostFinder, self.apps, explorer, self.story)
        logging.getLogger("OFPHandler").addFilter(self._explain_version)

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
                self.story.warn_once(f"cannot take a switch's connection: {error.strerror}")
                hub.sleep(0.1)

    def _serve(self, connection: Any, address: tuple[str, int]) -> None:
        datapath = datapath_on(connection, address, self.apps.sorter.deliver_at_once)
        try:
            datapath.serve()
        except Exception:  # os-ken's parsers raise whatever they run into.
            if datapath.id is not None:
                raise
            self.story.warn_once(f"something at {address[0]} connects, but does not speak OpenFlow")
        finally:
            datapath.close()

    def _explain_version(self, record: logging.LogRecord) -> bool:
        """os-ken would say it in its own terms, at each of the switch's tries."""
        if "version" not in record.getMessage():
            return True
        self.story.warn_once(
            "a switch does not speak OpenFlow 1.3, and is turned away. In Mininet, use "
            "`--switch ovs,protocols=OpenFlow13`"
        )
        return False
