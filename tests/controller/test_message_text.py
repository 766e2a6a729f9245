"""The sentences that a replay shows for messages."""

import pytest

from qoscast.controller.agent import events
from qoscast.controller.agent.messages import Message
from qoscast.controller.config.controller import Signalling
from qoscast.controller.message_text import SENTENCES, describe_message
from qoscast.controller.protocols import acsp
from qoscast.controller.protocols.custom import UserMessage
from qoscast.controller.protocols.registry import PROTOCOLS
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.runner.sim_backend import SimBackend
from qoscast.mininet_topos.scenarios.reader import read_scenario
from qoscast.mininet_topos.scenarios.scenario import Overrides

SPECIAL = ["quorum: 2", "variation_bound: 30ms", "rejoin: subtree, protocol: acsp"]
SCENARIO = """
topology: waxman:nodes=10,degree=3,seed=1
channels:
  - {name: a, group: 239.1.1.1, sources: [%s], members: [h4, h6, h9], rate: 60Mbit, delay_bound: 60ms, %s}
  - {name: b, group: 239.1.1.2, sources: [%s], members: [h4, h7, h9], rate: 60Mbit, delay_bound: 60ms, %s}
events:
  - {at: 1s, fail_link: busiest}
  - {at: 2s, leave: {channel: a, host: h4}}
"""


def test_every_built_in_message_has_a_sentence():
    assert PROTOCOLS
    built_in = {each for each in Message.types.values() if each.__module__.startswith("qoscast.controller.")}
    assert built_in - SENTENCES.keys() == set()


def test_a_sentence_is_made_from_the_content():
    lost = acsp.Destination(acsp.Cause.FAILURE, (("s11", 0),))
    assert describe_message(lost, "s9", "s1") == "s9 tells the source that s11 has lost the stream."
    many = acsp.Destination(acsp.Cause.LEFT, tuple((f"s{n}", 0) for n in range(7)))
    assert (
        describe_message(many, "s9", "s1") == "s9 tells the source that s0, s1, s2, s3 and 3 more have left."
    )
    own = UserMessage("probe", '{"member": "s4", "hops": 2}')
    assert (
        describe_message(own, "a", "b") == 'a sends the message "probe" to b, with member = "s4", hops = 2.'
    )


@pytest.mark.parametrize(
    ("sources", "keys"),
    [("h1", each) for each in ["protocol: dcmr", "protocol: dcsp", *SPECIAL]] + [("h1, h2", "protect: true")],
)
def test_the_messages_of_a_run_give_sentences_without_raw_fields(tmp_path, sources, keys):
    (path := tmp_path / "run.yaml").write_text(SCENARIO % ((sources, f"traffic: false, {keys}") * 2))
    scenario, sentences = read_scenario(path, Overrides()), set()
    backend = SimBackend(scenario, Signalling.WIRE)

    def watch(now, switch, event, effects):
        sent = (each.segment.envelope for each in effects if isinstance(each, events.Send))
        sentences.update(describe_message(each.message, "A", "B") for each in sent if each and each.channel)

    backend._simulator.control_plane.step_watchers.append(watch)
    ScenarioRunner(scenario, backend, lambda _: None).play_events()
    assert len(sentences) > 5
    assert not [each for each in sentences if "None" in each or "=" in each or "the message" in each]
