"""Makes the apps that face hosts."""

from dataclasses import dataclass

from os_ken.base.app_manager import AppManager

from apps.agents import Agents
from apps.hosts.automatic import AutomaticChannels
from apps.hosts.membership import Membership
from apps.hosts.sources import SourceWatch
from apps.writer import SwitchWriter


@dataclass(frozen=True)
class HostApps:
    membership: Membership
    sources: SourceWatch
    automatic: AutomaticChannels


def assemble_host_apps(manager: AppManager, agents: Agents, writer: SwitchWriter) -> HostApps:
    membership = manager.instantiate(Membership, agents.fleet, writer)
    return HostApps(
        membership,
        manager.instantiate(SourceWatch, agents.fleet, writer),
        manager.instantiate(AutomaticChannels, agents.fleet, writer, membership),
    )
