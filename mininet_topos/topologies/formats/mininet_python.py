"""A topology in Python, as `mn --custom` takes it. Reading it runs it, in a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import MAX_LINKS, MAX_SWITCHES
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder
from qoscast.mininet_topos.topologies.formats.mininet_graph import (
    MAX_HOSTS,
    MininetLink,
    MininetNode,
    from_mininet,
)

MAX_SECONDS = 30
_SECONDS_TO_START = 30
_RUNNER = Path(__file__).with_name("mininet_runner.py")


def run_file(saved: DecodedText, choice: str) -> TopologyBuilder:
    """`choice` is what `mn --topo` takes: a topology's name, then its arguments. It may be empty."""
    request = {
        "file": saved.name,
        "source": saved.text,
        "choice": choice,
        "limits": {"switches": MAX_SWITCHES, "hosts": MAX_HOSTS, "links": MAX_LINKS + MAX_HOSTS},
        "seconds": MAX_SECONDS,
    }
    try:
        # -B keeps Python from writing files beside the user's, and -P hides the runner's own folder.
        process = subprocess.run(
            [sys.executable, "-B", "-P", str(_RUNNER)],
            input=json.dumps(request).encode(),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=MAX_SECONDS + _SECONDS_TO_START,
        )
        answer = json.loads(process.stdout)
    except subprocess.TimeoutExpired:
        raise InputError(f"{saved.name}: still running after the limit of {MAX_SECONDS} s") from None
    except ValueError:
        raise InputError(
            f"{saved.name}: Python ended with status {process.returncode} while it ran"
        ) from None

    def place(line: int | None) -> str:
        return f"{saved.name}:{line}" if line else saved.name

    if "error" in answer:
        raise InputError(f"{place(answer['line'])}: {answer['error']}")
    builder = from_mininet(
        (MininetNode(place(line), *rest) for line, *rest in answer["nodes"]),
        (MininetLink(place(line), *rest) for line, *rest in answer["links"]),
    )
    builder.notes[:0] = answer["notes"]
    return builder
