"""Creates users' apps, and decides which events reach them.

os-ken routes events to these apps as it does to any other. On the way into an app's queue, an event that is
ours is dropped, and any other gets a `UserDatapath`. A full queue drops events and never blocks the sender.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller import ofp_event

from qoscast.apps import os_ken_internals
from qoscast.apps.user_apps.datapath import AddedIds, UserDatapath, is_for_user_apps
from qoscast.apps.user_apps.loader import as_input_error, load_app_classes

LOG = logging.getLogger(__name__)
MAX_QUEUED_PACKETS, MAX_QUEUED_EVENTS = 1000, 10_000
"""Packet-ins are dropped first, so that a flood of them leaves room for replies and changes of state."""
_STATE_CHANGES = ofp_event.EventOFPStateChange, ofp_event.EventOFPPortStateChange


def _datapath_of(event: Any) -> Any:
    """Returns None for an event that does not come from a switch."""
    if isinstance(event, ofp_event.EventOFPMsgBase):
        return event.msg.datapath
    return event.datapath if isinstance(event, _STATE_CHANGES) else None


class UserAppRunner:
    """Holds users' apps, with the contexts and the os-ken services that they ask for."""

    def __init__(self) -> None:
        self._instances: dict[type, Any] = {}
        self._added_ids: defaultdict[int, AddedIds] = defaultdict(set)
        """By datapath id, because groups and meters outlast a connection."""
        self._warned: set[str] = set()

    def load(self, files: Iterable[str]) -> None:
        """Call it once our own apps exist, and before they start."""
        for file in map(Path, files):
            os_ken_internals.make_sleep_cooperative()
            for app_class in load_app_classes(file):
                with as_input_error(file):
                    self._instance_of(app_class)

    def _instance_of(self, kind: Any) -> Any:
        if kind not in self._instances:
            if issubclass(kind, OSKenApp):
                self._instances[kind] = self._create_app(kind)
                for service in os_ken_internals.required_apps(kind):
                    self._instance_of(service)
            else:
                self._instances[kind] = kind()
        return self._instances[kind]

    def _create_app(self, app_class: Any) -> Any:
        contexts = {key: self._instance_of(kind) for key, kind in app_class.context_iteritems()}
        name, module = app_class.__name__, app_class.__module__
        if os_ken_internals.is_name_taken(name):  # os-ken knows each app by the name of its class.
            app_class = type(f"{module}.{name}", (app_class,), {"__module__": module})
        for logger in getattr(app_class, "LOGGER_NAME", app_class.__name__), module:
            logging.getLogger(logger).setLevel(logging.INFO)  # As under Ryu's own launcher.
        app = AppManager.get_instance().instantiate(app_class, **contexts)
        os_ken_internals.isolate(app, MAX_QUEUED_EVENTS, partial(self._admit, name))
        return app

    def _admit(self, name: str, event: Any, waiting: int) -> Any:
        has_message = isinstance(event, ofp_event.EventOFPMsgBase)
        source = _datapath_of(event)
        # An event that one app passes on to another has been translated already.
        from_switch = source is not None and not isinstance(source, UserDatapath)
        if from_switch and has_message and not is_for_user_apps(event.msg):
            return None
        is_packet = isinstance(event, ofp_event.EventOFPPacketIn)
        if waiting >= (MAX_QUEUED_PACKETS if is_packet else MAX_QUEUED_EVENTS):
            if name not in self._warned:
                self._warned.add(name)
                LOG.warning("app %s does not keep up, so some of its events are dropped", name)
            return None
        if from_switch:
            event = copy(event)
            if has_message:
                event.msg = self._user_datapath(source).received(event.msg)
            else:
                event.datapath = self._user_datapath(source)
        return event

    def _user_datapath(self, datapath: Any) -> Any:
        """It is kept on the real datapath, so that it lasts exactly as long as that does."""
        if not hasattr(datapath, "for_user_apps"):
            datapath.for_user_apps = UserDatapath(datapath, lambda: self._added_ids[datapath.id])
        return datapath.for_user_apps
