"""Makes the apps that face hosts."""

from dataclasses import dataclass

from os_ken.base.app_manager import AppManager

from apps.agents import Agents
from apps.hosts.membership import Membership
from apps.hosts.sources import SourceWatch
from apps.writer import SwitchWriter


@dataclass(frozen=True)
class HostApps:
    membership: Membership
    sources: SourceWatch


def assemble_host_apps(manager: AppManager, agents: Agents, writer: SwitchWriter) -> HostApps:
    return HostApps(
        manager.instantiate(Membership, agents.fleet, writer),
        manager.instantiate(SourceWatch, agents.fleet, writer),
    )
