"""Users' programs and their kernels, on one lab. Each test has groups of its own, and leaves them."""

import json
import re
import time
from itertools import count
from pathlib import Path

import pytest
import yaml

from tests.lab.driver import SOCKETS, Lab, eventually

EXAMPLES = {
    name: yaml.safe_load((Path(__file__).parents[2] / "examples" / f"{name}.yaml").read_text())
    for name in ("iperf", "socat", "ffmpeg")
}
HOSTS = {f"h{host}": f"s{switch}" for host, switch in enumerate((1, 2, 3, 4, 1, 3, 3, 4, 4), 1)}
LINKS = [{"a": f"s{n}", "b": f"s{n + 1}", "delay": 2} for n in (1, 2, 3)]
SIX = {"name": "six", "group": "ff05::6", "sources": ["h1"], "rate": "500kbit", "delay_bound": 100}

SNOOPING_SWITCH = """
set -e
export OVS_RUNDIR=$OVS_RUNDIR/snooping
export OVS_DBDIR=$OVS_RUNDIR OVS_LOGDIR=$OVS_RUNDIR
mkdir $OVS_RUNDIR
ip address flush dev h8-eth0
ip link add name inner up type veth peer name outer
sysctl -q net.ipv6.conf.h8-eth0.disable_ipv6=1 net.ipv6.conf.outer.disable_ipv6=1
sysctl -q net.ipv6.conf.inner.disable_ipv6=0 net.ipv6.conf.inner.accept_dad=0 net.ipv4.conf.all.rp_filter=1
ip link set outer up
ip address add 10.0.0.8/8 dev inner
ovsdb-tool create $OVS_DBDIR/conf.db
ovsdb-server $OVS_DBDIR/conf.db --remote=punix:$OVS_RUNDIR/db.sock --pidfile --detach -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach -vsyslog:off
ovs-vsctl add-br snooping -- add-port snooping h8-eth0 -- add-port snooping outer \\
    -- set Bridge snooping datapath_type=netdev \\
    mcast_snooping_enable=true other_config:mcast-snooping-disable-flood-unregistered=true
echo ready
"""
"""Puts h8's programs behind a switch of their own. With rp_filter, h8 drops queries from other subnets."""


class Hosts(Lab):
    """h1 and h4 are at the ends of a line of switches."""

    def __init__(self, folder):
        channels = [SIX, *(each for example in EXAMPLES.values() for each in example.get("channels", ()))]
        super().__init__(folder, {"topology": {"links": LINKS, "hosts": HOSTS}, "channels": channels}, ())
        self.files = (self.folder / f"program{number}" for number in count())

    def run(self, host, *words):
        """A talker or listener, which runs until the file that this gives is removed."""
        file = next(self.files)
        self(f"{host} {SOCKETS} {words[0]} {file.name} {' '.join(words[1:])} &")
        eventually(file.exists)
        return file

    def shell(self, host, command):
        """Gives a function that reads its output so far."""
        file = next(self.files)
        file.with_suffix(".sh").write_text(command)
        file.touch()
        self(f"{host} sh {file.name}.sh > {file.name} 2>&1 &")
        return file.read_text

    def flows(self, switch, *parts):
        lines = self(f"sh ovs-ofctl -O OpenFlow13 dump-flows {switch}").splitlines()
        return [line for line in lines if all(part in line for part in parts)]

    def carried(self, switch, group):
        """The sources whose packets to the group the switch forwards."""
        flows = self.flows(switch, f"_dst={group} ", "group:")
        return {re.search(r"(?:nw|ipv6)_src=([^,]+)", flow)[1] for flow in flows}

    def packets(self, switch, *parts):
        return sum(int(re.search(r"n_packets=(\d+)", flow)[1]) for flow in self.flows(switch, *parts))

    def stored_members(self):
        self("sh cp $OVS_RUNDIR/state.json stored.json")
        return json.loads((self.folder / "stored.json").read_text())["members"]

    def force_versions(self, host, igmp, mld):
        settings = f"net.ipv4.conf.all.force_igmp_version={igmp} net.ipv6.conf.all.force_mld_version={mld}"
        self(f"{host} sysctl -q {settings}")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    lab = Hosts(tmp_path_factory.mktemp("hosts") / "lab")
    try:
        yield lab
        assert lab.finish()["corrections"] == 0  # So every rule reads back as it was written.
    finally:
        lab.kill()


@pytest.fixture
def lab(running):
    yield running
    for file in running.folder.glob("program*"):
        file.unlink()


def heard(listener, source):
    lines = (line.split() for line in listener.read_text().split("\n")[:-1])
    return [int(number) for sender, number in lines if sender == source]


def hears(listener, *sources, more=10):
    goals = {source: len(heard(listener, source)) + more for source in sources}
    eventually(lambda: all(len(heard(listener, source)) >= goal for source, goal in goals.items()))


def is_unbroken(numbers, after):
    """By number and not by arrival, since a stream's first packets can change order."""
    return sorted(each for each in numbers if each > after) == list(range(after + 1, max(numbers) + 1))


FAMILIES = pytest.mark.parametrize(("net", "prefix"), [("10.0.0.", "239.9.0."), ("fd00::", "ff05::9:")])


@FAMILIES
def test_plain_programs_with_ttl_1_in_either_order_across_the_longest_path(lab, net, prefix):
    group = f"{prefix}1"
    lab.run("h1", "talk", group)
    eventually(lambda: lab.packets("s1", f"_dst={group} ", "drop"))
    listener = lab.run("h4", "listen", group)
    hears(listener, f"{net}1")
    # A sender that starts after the receiver loses nothing, not even its first packet.
    lab.run("h5", "talk", group, "20")
    eventually(lambda: sorted(heard(listener, f"{net}5")) == list(range(20)))


@FAMILIES
def test_two_senders_hear_each_other_and_filters_choose_between_them(lab, net, prefix):
    group, one, two = f"{prefix}2", f"{net}1", f"{net}2"
    first, second = (lab.run(host, "listen", group) for host in ("h1", "h2"))
    only, others = lab.run("h4", "listen", group, "only", one), lab.run("h3", "listen", group, "except", one)
    for host in "h1", "h2":
        lab.run(host, "talk", group)
    for listener, source in (first, two), (second, one), (only, one), (others, two):
        hears(listener, source)
    assert lab.carried("s4", group) == {one}  # It joined by ALLOW.
    only.unlink()  # BLOCK
    eventually(lambda: (lab.carried("s3", group), lab.carried("s4", group)) == ({two}, set()))
    others.unlink()  # An empty INCLUDE
    eventually(lambda: not lab.carried("s3", group))
    numbers = heard(second, one)
    assert len(numbers) == len(set(numbers))


@FAMILIES
def test_older_hosts_never_hear_each_others_reports(lab, net, prefix):
    group = f"{prefix}3"
    for host in "h6", "h7":
        lab.force_versions(host, igmp=2, mld=1)
    wire = lab.shell("h7", "exec timeout 300 tcpdump -l -nn -Q in -i h7-eth0 'igmp or ip6[6] = 0'")
    eventually(lambda: "listening on" in wire())
    lab.run("h1", "talk", group)
    listeners = [lab.run(host, "listen", group) for host in ("h7", "h6")]
    for listener in listeners:
        hears(listener, f"{net}1")
    for listener in listeners:
        listener.unlink()
    eventually(lambda: not lab.carried("s3", group))
    eventually(lambda: re.search(f"> {group}: .*query", wire()))
    assert not re.search("report|leave|done", wire())


@FAMILIES
def test_a_join_is_heard_though_all_its_reports_were_lost_on_the_hosts_link(lab, net, prefix):
    group = f"{prefix}8"
    lab.run("h1", "talk", group)
    lab("h9 tc qdisc add dev h9-eth0 root pfifo limit 0")
    listener = lab.run("h9", "listen", group)
    time.sleep(1.5)  # The kernel repeats its report within a second, and no state shows that it has.
    assert int(re.search(r"dropped (\d+)", lab("h9 tc -s qdisc show dev h9-eth0"))[1]) > 0
    assert not heard(listener, f"{net}1")
    lab("h9 tc qdisc del dev h9-eth0 root")
    hears(listener, f"{net}1")


def test_a_host_behind_a_snooping_switch_joins_and_leaves(lab):
    output = lab.shell("h8", SNOOPING_SWITCH)
    eventually(lambda: "ready" in output())
    for source, group in ("10.0.0.1", "239.9.0.9"), ("fd00::1", "ff05::9:9"):
        lab.run("h1", "talk", group)
        listener = lab.run("h8", "listen", group, "on", "inner")
        hears(listener, source)
        listener.unlink()
        eventually(lambda group=group: not lab.carried("s4", group))


def test_an_igmpv1_host_is_served(lab):
    lab.force_versions("h6", igmp=1, mld=1)
    lab.run("h1", "talk", "239.9.0.4")
    hears(lab.run("h6", "listen", "239.9.0.4"), "10.0.0.1")


def test_of_two_receivers_behind_one_port_one_leaves_and_the_other_loses_nothing(lab):
    group = "239.9.0.5"
    lab("h4 ip link add name second link h4-eth0 up type macvlan")
    lab("h4 ip address add 10.0.0.44/32 dev second")
    lab("h4 sysctl -q net.ipv4.conf.second.force_igmp_version=2")  # Versions are mixed on the port, too.
    lab("h4 sysctl -q net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.second.rp_filter=0")
    lab.run("h1", "talk", group)
    leaving, staying = (lab.run("h4", "listen", group, "on", device) for device in ("h4-eth0", "second"))
    for listener in leaving, staying:
        hears(listener, "10.0.0.1")
    start = max(heard(staying, "10.0.0.1"))
    leaving.unlink()
    hears(staying, "10.0.0.1", more=100)
    assert is_unbroken(heard(staying, "10.0.0.1"), start)
    lab("h4 ip link delete second")


def test_a_stream_that_nobody_wants_stays_in_the_first_switch(lab):
    sent_up = ("priority=50,",)
    before = lab.packets("s2", *sent_up)
    lab.run("h2", "talk", "239.9.0.6")
    first = eventually(lambda: lab.packets("s2", "239.9.0.6", "drop"))
    eventually(lambda: lab.packets("s2", "239.9.0.6", "drop") > first)
    packet_ins = lab.packets("s2", *sent_up)
    eventually(lambda: lab.packets("s2", "239.9.0.6", "drop") > first + 100)
    assert lab.packets("s2", *sent_up) == packet_ins > before and not lab.carried("s2", "239.9.0.6")


def test_an_ipv6_channel_is_measured_and_served_first(lab):
    lab("join six h4")
    lab.wait_for_packets("h4", count=30, channel="six")
    assert int(re.search(r"htb 1:100 .*\s+Sent (\d+)", lab("s2 tc -s class show dev s2-eth3"))[1]) > 30_000
    lab("leave six h4")
    eventually(lambda: not lab.carried("s4", "ff05::6"))


def test_automatic_channels_outlive_the_controller(lab):
    group, sources = "239.9.0.7", ["10.0.0.1", "10.0.0.2"]
    both, only = lab.run("h3", "listen", group), lab.run("h4", "listen", group, "only", sources[0])
    for host in "h1", "h2":
        lab.run(host, "talk", group)
    streams = [(both, sources[0]), (both, sources[1]), (only, sources[0])]
    for listener, source in streams:
        hears(listener, source)
    members = [[["s3", 1], ["s4", 1]], [["s3", 1]]]
    eventually(lambda: [lab.stored_members().get(f"{source}@{group}") for source in sources] == members)
    starts = [max(heard(*stream)) for stream in streams]
    lab("restart controller")
    hears(lab.run("h5", "listen", group), *sources, more=100)  # The new controller is at work.
    assert all(is_unbroken(heard(*stream), start) for stream, start in zip(streams, starts, strict=True))
    assert lab.carried("s4", group) == {sources[0]}


def commands(name):
    return {
        each["exec"]["host"]: each["exec"]["command"] for each in EXAMPLES[name]["events"] if "exec" in each
    }


def test_the_iperf_and_ffmpeg_examples(lab):
    iperf, video = commands("iperf"), commands("ffmpeg")
    datagrams, frames = lab.shell("h9", iperf["h9"]), lab.shell("h4", video["h4"])
    eventually(lambda: lab.carried("s4", "239.1.1.1") and lab.carried("s4", "239.2.2.2"))
    lab.shell("h1", iperf["h1"])
    lab.shell("h1", video["h1"])
    eventually(lambda: re.search(r" \d+/ *[1-9]\d+ +\(", datagrams()))
    eventually(lambda: re.search(r"frame=[1-9]\d", frames()))


def test_the_socat_example(lab):
    socat = commands("socat")
    outputs = {host: lab.shell(host, socat[host]) for host in ("h4", "h3")}
    for sender, receiver in ("h1", "h4"), ("h2", "h4"), ("h5", "h3"):
        eventually(lambda s=sender, r=receiver: lab.shell(s, socat[s]) and f"hello from {s}" in outputs[r]())
