"""Puts `controller/`, `apps/` and `mininet_topos/` inside the package `qoscast` when a wheel is built.

An editable install copies nothing. It points to `qoscast/`, which finds those folders beside itself.
"""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SubpackageHook(BuildHookInterface):
    """Adds the folders that pyproject.toml lists to a wheel, as subpackages."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            build_data["force_include"].update({name: f"qoscast/{name}" for name in self.config["folders"]})
