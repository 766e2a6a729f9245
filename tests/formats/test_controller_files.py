"""The stand-alone controller's configuration and state."""

from dataclasses import replace
from pathlib import Path

import pytest

from qoscast.apps.restart.config_digest import config_digests, without_edited_channels
from qoscast.apps.restart.store import Store
from qoscast.controller.config.standalone import ArcConfig, HostConfig, LinkConfig
from qoscast.controller.discovery.topology_db import TopologyDb
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MBIT, MS
from qoscast.standalone.config_file import read_configuration

V1 = Path(__file__).parent / "v1"
CHANNEL = "channels: [{name: v, group: 239.1.1.1, delay_bound: 5, sources: [%s]}]"


def test_version_one_configuration():
    settings = read_configuration(str(V1 / "controller.yaml"))
    amended, plain = ArcConfig(5 * MS, 20 * MBIT), ArcConfig(3 * MS // 2)
    assert settings.links[0] == LinkConfig("s2", "core", amended, replace(amended, cost=4))
    assert settings.links[2] == LinkConfig("core", "s2", plain, plain, port=7)
    assert settings.switch_names == {0xA1: "core"} and list(settings.aliases.values()) == ["New York"]
    assert settings.hosts["192.168.1.5"] == HostConfig("caméra", "192.168.1.5", place=("core", 9))
    assert [[source.address for source in channel.sources] for channel in settings.channels] == [
        ["192.168.1.5", "192.168.1.6"],
        ["10.0.0.2"],
        ["192.168.1.7"],
    ]
    assert (settings.bandwidth, settings.allowance, settings.signalling) == (50 * MBIT, MS, "direct")
    assert settings.bfd and not settings.other_links and settings.channels[0].protect


def test_a_scenario_or_a_topology_will_do(examples):
    scenario = read_configuration(str(examples / "repair.yaml"))
    assert scenario.links and scenario.channels and "events" in scenario.notes[-1]
    assert len(read_configuration("waxman:nodes=5,degree=2").links) >= 4
    assert read_configuration(str(V1 / "topology.yaml")).links
    assert read_configuration(str(examples / "own_network.yaml")).channels[0].source.name == "camera"
    assert read_configuration(None).channels == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version: 2", "upgrade qoscast"),
        ("chanels: []", "did you mean 'channels'"),
        ("[1]", "must be a mapping"),
        ("switches: [[a]]", "switches"),
        ("switches: {a: {dpid: zz}}", "switches.a.dpid: must be up to 16 hexadecimal"),
        ("switches: {a: {dpid: 1}, b: {dpid: 0x01}}", "already the datapath id of a"),
        ("topology: waxman:nodes=5\nlinks: [{a: s1, b: s9}]", ":2: links[0].b: unknown switch 's9'"),
        ("links: [{a: s1, b: s2, a_port: 0}]", "links[0].a_port"),
        ("hosts: {cam: 10.0.0.300}", "not an IPv4 address"),
        ("hosts: {cam: {port: 1, address: 10.0.0.1}}", "needs a switch"),
        ("hosts: {cam: {switch: s1, port: 1}}", "hosts.cam: needs an address"),
        ("hosts: {a: 10.0.0.1, b: 10.0.0.1}", "a has the address 10.0.0.1 already"),
        ("hosts: {camera: 10.0.0.1}\n" + CHANNEL % "camra", "did you mean 'camera'"),
        (CHANNEL % "239.1.1.1", "not a host's address"),
        ("bfd: perhaps", "true or false"),
    ],
)
def test_a_bad_configuration(write, text, message):
    with pytest.raises(InputError) as error:
        read_configuration(str(write(text)))
    assert message in str(error.value)


def test_version_one_state_with_a_chart(examples):
    stored = Store(V1 / "controller-state.json").load()
    network = TopologyDb(read_configuration(None), stored.chart).network()
    assert (len(network.switches), len(network.links), network.host("10.0.0.3").switch_port) == (
        4,
        6,
        ("s3", 1),
    )
    assert network.arcs["s1", 2047].peer_switch_port == ("s3", 2047) and stored.numbers == {"video": 1}


def test_the_digests_are_those_that_version_one_stored():
    digests = config_digests(read_configuration(str(V1 / "controller.yaml")))
    assert digests == {
        "video": "373e3f78a796f455",
        "audio": "8504658acbab35bc",
        "data": "03ead7082a8701f5",
    }


def test_only_an_edited_channel_starts_afresh():
    settings = read_configuration(str(V1 / "controller.yaml"))
    numbers = {"video": 1, "audio": 2, "data": 3}
    stored = replace(Store(V1 / "state.json").load(), numbers=numbers, terms=config_digests(settings))
    stored = replace(stored, deleted=["audio", "data"])
    video, audio, data = settings.channels
    edited = without_edited_channels(
        stored, config_digests(replace(settings, channels=(video, replace(audio, rate=1), data)))
    )
    assert (edited.numbers, edited.deleted) == (numbers | {"audio": 0}, ["data"])
    assert not any(
        without_edited_channels(stored, config_digests(replace(settings, links=()))).numbers.values()
    )


def test_a_datapath_id_in_another_case_counts_and_a_misspelt_one_is_noted(write):
    settings = read_configuration(str(write("switches: {a: {DPID: 1e3}, b: {dpdi: 2}}", "c.yaml")))
    assert settings.switch_names == {0x1E3: "a"}
    assert settings.notes == ("ignored the switches' 'dpdi'; did you mean 'dpid'?",)


def test_a_hitless_channel_can_be_configured_and_counts_as_an_edit(write):
    plain, hitless = (
        read_configuration(str(write(CHANNEL.replace("}]", f", protect: {level}}}]") % "h1")))
        for level in ("true", "hitless")
    )
    assert hitless.channels[0].hitless and config_digests(hitless) != config_digests(plain)
