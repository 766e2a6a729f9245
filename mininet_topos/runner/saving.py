"""The prompt's `save` command."""

import os
import shlex
from pathlib import Path

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.output import new_file


def save_scenario(runner: ScenarioRunner, words: list[str]) -> str:
    """Writes the run so far to the file that `words` names, and returns what to tell the user."""
    if len(words) != 1 or not words[0].lower().endswith((".yaml", ".yml")):
        raise InputError("usage: save FILE.yaml")
    path = Path(os.path.expanduser(words[0]))
    if os.path.lexists(path):
        raise InputError(f"{path} exists already; choose another name")
    with new_file(path) as file:
        file.write(runner.as_scenario_file().encode())
    return f"Saved. `qoscast sim {shlex.quote(str(path))}` plays it again, and so does the lab."
