"""`--vary KEY=A,B`: reads the option, and puts one of its values into a scenario."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import yaml

from qoscast.controller.model.errors import InputError, error_context, unknown_name_error
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.parsing.yaml_json import parse_yaml
from qoscast.mininet_topos.scenarios.schema import ChannelEntry, ScenarioFile

OWN_OPTIONS = {"seed": "--seeds", "protocol": "--protocols"}


@dataclass(frozen=True)
class Variable:
    """A key of the scenario, and the values that it takes, each under the text that the results show."""

    key: str
    values: dict[str, Any]

    @classmethod
    def parse(cls, option: str) -> "Variable":
        key, equals, text = (part.strip() for part in option.partition("="))
        with error_context(f"--vary {key[:60]}"):
            if not (key and equals and text):
                raise InputError("write a key and its values, like delay_bound=20ms,30ms")
            if key.lower() in OWN_OPTIONS:
                raise InputError(f"use {OWN_OPTIONS[key.lower()]} for that")
            values = parse_yaml("values", f"[{text}]").data
            if not isinstance(values, list):
                raise InputError("put quotes round a value that has brackets of its own")
            labelled = {_label(value): value for value in values}
            if len(labelled) < len(values):
                raise InputError("a value is given twice")
        return cls(key, labelled)

    @property
    def steps(self) -> list[str]:
        """A channel's key, given alone, stands for that key in every channel."""
        steps = self.key.split(".")
        first = steps[0].lower()
        if first in ChannelEntry.model_fields:
            return ["channels", "*", *steps]
        if first not in ScenarioFile.model_fields:
            raise unknown_name_error(
                "key", steps[0], [*ChannelEntry.model_fields, *ScenarioFile.model_fields]
            )
        return steps

    def applied(self, document: Document, label: str) -> Document:
        with error_context(f"--vary {self.key[:60]}"):
            return replace(document, data=_with_value(document.data, self.steps, self.values[label], ""))


def _label(value: Any) -> str:
    if isinstance(value, str):
        return value
    text = yaml.safe_dump([value], default_flow_style=True, width=10**6, allow_unicode=True, sort_keys=False)
    return text.strip()[1:-1].replace("'", "")


def _with_value(data: Any, steps: list[str], value: Any, place: str) -> Any:
    """Returns a changed copy. Parts of a file may be shared through YAML's anchors, so none is changed."""
    if not steps:
        return deepcopy(value)
    step, *rest = steps
    inner = f"{place}.{step}".lstrip(".")
    if isinstance(data, list):
        chosen = _positions(data, step, place)
        return [_with_value(each, rest, value, inner) if n in chosen else each for n, each in enumerate(data)]
    if isinstance(data, str) and place.lower() == "topology":
        if rest or not data.lower().startswith("waxman") or not isinstance(value, str):
            raise InputError("only a waxman: topology, or one written in the scenario, has keys to vary")
        if step.lower() == "seed":
            raise InputError("use --seeds for that")
        options = [each for each in data.partition(":")[2].split(",") if each.strip()]
        others = [each for each in options if each.partition("=")[0].strip().lower() != step.lower()]
        return "waxman:" + ",".join([*others, f"{step}={value}"])
    if data is None and (step == "*" or step.isdecimal()):
        raise InputError(f"the scenario has no {place}")
    if not isinstance(data, dict | None):
        raise InputError(f"{place} is a single value, with no keys")
    data = data or {}
    key = step if step in data else next((k for k in data if k.strip().lower() == step.lower()), step)
    return data | {key: _with_value(data.get(key), rest, value, inner)}


def _positions(items: list[Any], step: str, place: str) -> set[int]:
    names = {
        str(each["name"]): n for n, each in enumerate(items) if isinstance(each, dict) and "name" in each
    }
    if not items:
        raise InputError(f"the scenario has no {place}")
    if step == "*":
        return set(range(len(items)))
    if step in names:
        return {names[step]}
    if step.isdecimal() and len(step) < 10 and int(step) < len(items):
        return {int(step)}
    choices = ", ".join([*list(names)[:12], f"a position from 0 to {len(items) - 1}"])
    raise InputError(f"{place} has no entry {step[:60]!r}; give {choices}, or * for all")
