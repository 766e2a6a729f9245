"""Makes the apps that face hosts."""

from dataclasses import dataclass

from os_ken.base.app_manager import AppManager

from qoscast.apps.agent_runtime import AgentRuntime
from qoscast.apps.hosts.automatic import AutomaticChannels
from qoscast.apps.hosts.membership import Membership
from qoscast.apps.hosts.sources import SourceMonitor
from qoscast.apps.openflow.flow_manager import FlowManager


@dataclass(frozen=True)
class HostApps:
    membership: Membership
    sources: SourceMonitor
    automatic: AutomaticChannels


def create_host_apps(manager: AppManager, agents: AgentRuntime, flow_manager: FlowManager) -> HostApps:
    membership = manager.instantiate(Membership, agents.control_plane, flow_manager)
    return HostApps(
        membership,
        manager.instantiate(SourceMonitor, agents.control_plane, flow_manager),
        manager.instantiate(AutomaticChannels, agents.control_plane, flow_manager, membership),
    )
