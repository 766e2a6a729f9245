"""Creates our os-ken apps and connects them to each other. Import it only after `choose_hub`."""

import logging
from collections.abc import Callable

from os_ken import cfg
from os_ken.base.app_manager import AppManager
from os_ken.controller.ofp_handler import OFPHandler

from qoscast.apps.agent_runtime import AgentRuntime
from qoscast.apps.discovery.link_monitor import LinkMonitor
from qoscast.apps.hosts.automatic import AutomaticChannels
from qoscast.apps.hosts.flooding import Flooding
from qoscast.apps.hosts.membership import Membership
from qoscast.apps.hosts.sources import SourceMonitor
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.packet_in import PacketInDispatcher
from qoscast.apps.restart.graceful_restart import GracefulRestart
from qoscast.apps.restart.store import VERSION, Store, StoredState
from qoscast.apps.rpc.lab_routes import Apps, ErrorCounter
from qoscast.apps.unicast import UnicastRouter
from qoscast.controller.config.controller import ControllerConfig


def start_logging(user_apps: tuple[str, ...]) -> ErrorCounter:
    errors = ErrorCounter(user_apps)
    logging.basicConfig(format="controller: %(message)s", handlers=[logging.StreamHandler(), errors])
    return errors


def create_apps(
    config: ControllerConfig,
    store: Store,
    stored: StoredState | None,
    discovery_with: tuple[Callable[..., LinkMonitor], *tuple[object, ...]] = (LinkMonitor,),
) -> Apps:
    """`discovery_with` holds the class that finds the links, followed by its extra arguments."""
    # By default os-ken never drops a switch that has stopped answering.
    cfg.CONF.set_override("echo_request_interval", 2)
    cfg.CONF.set_override("maximum_unreplied_echo_requests", 2)
    manager = AppManager.get_instance()
    manager.instantiate(OFPHandler)
    flow_manager = manager.instantiate(FlowManager, config.network, bool(config.user_apps))
    agents = manager.instantiate(AgentRuntime, config, flow_manager, stored or StoredState(VERSION))
    membership = manager.instantiate(Membership, agents.control_plane, flow_manager)
    sources = manager.instantiate(SourceMonitor, agents.control_plane, flow_manager)
    automatic = manager.instantiate(AutomaticChannels, agents.control_plane, flow_manager, membership)
    flooding = manager.instantiate(Flooding, agents.control_plane, flow_manager, agents)
    dispatcher = manager.instantiate(PacketInDispatcher, flow_manager)
    kind, *further = discovery_with
    discovery = manager.instantiate(kind, config, agents.control_plane, flow_manager, *further)
    unicast = manager.instantiate(UnicastRouter, config.network, agents.control_plane.tables, flow_manager)
    parts = flow_manager, agents, discovery, membership, sources, flooding
    restart = manager.instantiate(GracefulRestart, store, stored, parts)
    return Apps(
        flow_manager, agents, discovery, membership, unicast, restart, dispatcher, automatic, flooding
    )
