"""Puts the os-ken apps together. Import it only after `launcher.choose_hub`."""

import logging
from collections.abc import Callable

from os_ken import cfg
from os_ken.base.app_manager import AppManager, OSKenApp
from os_ken.controller.ofp_handler import OFPHandler

from apps.agents import Agents
from apps.discovery import Discovery
from apps.hosts.assembly import assemble_host_apps
from apps.packets import PacketSorter
from apps.recovery import Recovery
from apps.store import VERSION, State, Store
from apps.unicast import UnicastRouter
from apps.web.internal import Apps, ErrorCounter
from apps.writer import SwitchWriter
from controller.model.deployment import Deployment


def start_logging() -> ErrorCounter:
    errors = ErrorCounter()
    logging.basicConfig(format="controller: %(message)s", handlers=[logging.StreamHandler(), errors])
    return errors


def assemble(
    deployment: Deployment,
    store: Store,
    stored: State | None,
    discovery_with: tuple[Callable[..., Discovery], *tuple[object, ...]] = (Discovery,),
) -> Apps:
    """`discovery_with` is the class that finds the links, and its further arguments."""
    # By default os-ken never drops a switch that has stopped answering.
    cfg.CONF.set_override("echo_request_interval", 2)
    cfg.CONF.set_override("maximum_unreplied_echo_requests", 2)
    manager = AppManager.get_instance()
    manager.instantiate(OFPHandler)
    writer = manager.instantiate(SwitchWriter, deployment.network)
    agents = manager.instantiate(Agents, deployment, writer, stored or State(VERSION))
    hosts = assemble_host_apps(manager, agents, writer)
    sorter = manager.instantiate(PacketSorter, writer)
    kind, *further = discovery_with
    discovery = manager.instantiate(kind, deployment, agents.fleet, writer, *further)
    unicast = manager.instantiate(UnicastRouter, deployment.network, agents.fleet.tables, writer)
    parts = writer, agents, discovery, hosts.membership, hosts.sources
    recovery = manager.instantiate(Recovery, store, stored, parts)
    return Apps(writer, agents, discovery, hosts.membership, unicast, recovery, sorter)


def start_apps() -> None:
    for app in AppManager.get_instance().applications.values():
        # OFPHandler's own start() would listen on every address, on two TCP ports.
        OSKenApp.start(app) if isinstance(app, OFPHandler) else app.start()
