"""Every parser gets mutations of valid input. It may refuse them in its own way, and in no other."""

import json
import os
import random
import re
from contextlib import suppress
from itertools import islice

import pytest

from qoscast.apps.hosts.automatic import sender_of
from qoscast.apps.hosts.igmp_packets import Ignored, read_report
from qoscast.apps.packet_in import kind_of
from qoscast.apps.restart.store import Store
from qoscast.controller.agent import codec
from qoscast.controller.membership.igmp import IgmpRouter
from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.scenarios.reader import read_scenario
from qoscast.mininet_topos.scenarios.scenario import Overrides
from qoscast.mininet_topos.topologies import load_topology
from tests.apps.test_igmp_packets import MLD2_BODY, V3_BODY, frame, frame6
from tests.mininet_topos.samples import PYTHON, SAMPLES
from tests.networks import World

ROUNDS = 10 * int(os.environ.get("QOSCAST_EXAMPLES", "30"))
TOKENS = (
    b'-1 0 1e99 nan null [] {} [[]] true \'\' "" "x" 9999999999999999999999 % : , * & << \xff \0 0.5'.split()
)


def mutations(samples):
    rng = random.Random(1)
    for _ in range(ROUNDS):
        data = rng.choice(samples)
        for _ in range(rng.randint(1, 2)):
            words = list(re.finditer(rb"[\w.]+|\[[^\[\]]*\]|{[^{}]*}", data))
            start = rng.randrange(len(data))
            start, end = (
                rng.choice(words).span()
                if words and rng.random() < 0.8
                else (start, start + rng.randint(0, 3))
            )
            data = data[:start] + rng.choice([*TOKENS, rng.randbytes(1)]) + data[end:]
        yield data


def test_wire_messages():
    frames = []
    for protocol, keys in (
        ("auto", {}),
        ("quorumcast", {"quorum": 1}),
        ("source-group", {}),
        ("mrdc", {"variation_bound": 0}),
    ):
        world = World("s-a:1 a-b:1 s-b:5", 9, protocol=protocol, keys=keys)
        send = world.sim.transmit
        world.sim.transmit = lambda *sent, send=send: frames.append(sent[2]) or send(*sent)
        for member in "ab":
            world.join(member)
            world.settle()
    pieces = [codec.Encoder().encode(each) for each in frames if each.envelope]
    assert [codec.Decoder().decode(piece) for (piece,) in pieces] == [
        each for each in frames if each.envelope
    ]
    accepted = 0
    for body in mutations([piece[codec.HEADER.size :] for (piece,) in pieces]):
        with suppress(ValueError):
            accepted += bool(
                codec.Decoder().decode(codec.HEADER.pack(codec.VERSION, 0, 0, 1, len(body)) + body)
            )
    assert 0 < accepted < ROUNDS


@pytest.mark.parametrize(
    ("wrap", "kind", "body"), [(frame, 0x22, V3_BODY), (frame6, 143, MLD2_BODY)], ids=["igmp", "mld"]
)
def test_hosts_packets(wrap, kind, body):
    router, outcomes = IgmpRouter([]), set()
    for data in *(wrap(kind, each) for each in mutations([body])), *mutations([wrap(kind, body)]):
        kind_of(data), sender_of(("s1", 1), data)
        reading = read_report(data)
        router.report(("s1", 1), reading.records, 0)
        outcomes.add(reading.ignored)
    assert outcomes >= {None, Ignored.DAMAGED}


@pytest.mark.parametrize("kind", ["scenario", "topology"])
def test_files(write, examples, kind):
    if kind == "scenario":
        samples = [(examples / f"{name}.yaml").read_bytes() for name in ("admission", "quorum", "variation")]
    else:
        samples = [
            (examples / "ring.yaml").read_bytes(),
            json.dumps({"links": [{"a": 1, "b": 2, "delay": 3}]}).encode(),
        ]
    accepted = 0
    for data in mutations(samples):
        with suppress(InputError):
            path = write(data)
            accepted += bool(
                read_scenario(path, Overrides()) if kind == "scenario" else load_topology(str(path))
            )
    assert 0 < accepted < ROUNDS


@pytest.mark.parametrize("name", [name for name in SAMPLES if not name.endswith(".py")])
def test_topologies_in_other_formats(write, name):
    accepted = 0
    for data in mutations([SAMPLES[name].encode()]):
        with suppress(InputError):
            accepted += bool(load_topology(str(write(data, name))))
    assert 0 < accepted < ROUNDS


def test_topologies_in_python(write):
    """Each file takes a process, so there are few, and only a link's bandwidth changes."""
    before, values, after = PYTHON.encode().partition(b"2500")
    accepted = 0
    for data in islice(mutations([values]), rounds := ROUNDS // 25):
        with suppress(InputError):
            accepted += bool(load_topology(str(write(before + data + after, "net.py"))))
    assert 0 < accepted < rounds


def test_stored_state(write, examples):
    sample = (examples.parent / "tests" / "formats" / "v1" / "state.json").read_bytes()
    assert {Store(write(data, f"{n}.json")).load().version for n, data in enumerate(mutations([sample]))} == {
        1
    }
