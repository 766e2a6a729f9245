"""`qoscast controller` on networks that plain Mininet builds, with nothing of ours in them."""

import json
import re
import shutil

import pytest

from tests.lab.driver import eventually
from tests.lab.plain_network import PlainNetwork
from tests.standalone import Controller

GROUP = "239.1.1.1"


@pytest.fixture
def start(tmp_path):
    """Starts the controller, and then the network."""
    started = []

    def start(command, *arguments):
        started.append(network := PlainNetwork(tmp_path, *command.split()))
        started.append(controller := Controller(tmp_path, *arguments, prefix=network.inside))
        controller.says("Listening for OpenFlow 1.3 switches on 127.0.0.1:6653")
        network.start()
        return network, controller

    yield start
    for each in started:
        each.kill()


def links_of(controller):
    return set(re.findall(r"link (\S+ - \S+): ", controller.output))


def link(a, b):
    """Its ends come in the order in which their switches connected."""
    return f"link (?:{a} - {b}|{b} - {a})"


def fail_and_restore_the_diagonal(network, controller):
    def groups():
        return network("sh ovs-ofctl -O OpenFlow13 dump-groups s1")

    eventually(lambda: "type=ff" in groups())
    mark = controller.mark()
    network("link s1 s3 down")
    controller.says(r"(?s)10.0.0.3 is on a detour.*10.0.0.3 is repaired.*s1 > s2 > s3", mark)
    network.wait_for_stream("h3.txt")
    network("h3 kill %python3")
    network("link s1 s3 up")
    controller.says("is back", mark)
    controller.says("10.0.0.3 has left", mark)
    eventually(lambda: not re.search(r"group_id=\d{5}", groups()))  # The flood tree's ids are lower.
    mark = controller.mark()
    network.run("h3", f"listen {GROUP} h3.txt")
    controller.says(r"10.0.0.3 is served by \w+: s1 > s3,", mark)


def test_a_users_script_with_loops_failures_and_a_killed_controller(start, examples, tmp_path):
    shutil.copy(examples / "own_network.py", tmp_path)
    # With delays given, how busy this machine is cannot change a tree.
    pairs = "12", "12", "23", "34", "13"
    links = [{"a": f"s{a}", "b": f"s{b}", "delay": 20} for a, b in pairs]
    channel = {"name": "video", "group": GROUP, "sources": ["h1"], "rate": 2, "delay_bound": 100}
    configuration = {"links": [*links, {"a": "s1", "b": "s4", "bandwidth": 1}], "channels": [channel]}
    (tmp_path / "c.json").write_text(json.dumps(configuration))
    network, controller = start("python3 own_network.py --userspace", tmp_path / "c.json")
    eventually(lambda: len(links_of(controller)) == 6)
    controller.says(link("s1:50000", "s3:60000") + ": 20 ms configured, 10000 Mbit/s from its ports")
    controller.says(link("s1:4", "s4:3") + ": .* measured, 1 Mbit/s configured")
    controller.says(r"switch s4 connects \(datapath id ffffffffffffff04\)")
    controller.says("channel video opens")  # Its source has said nothing yet.
    network.wait_for_pingall(12)
    assert "DUP" not in network("h2 ping -c 3 -i 0.05 h4")
    for host in "24":
        network(f"h{host} ip address add fd00::{host}/64 dev h{host}-eth0 nodad")
    eventually(lambda: " 1 received" in network("h2 ping -c 1 -W 1 fd00::4"))

    network.run("h1", f"send {GROUP} 100")
    network.run("h3", f"listen {GROUP} h3.txt")
    controller.says(r"video: 10.0.0.3 is served by \w+: s1 > s3, planned 20.75 ms")
    for _ in range(2):
        fail_and_restore_the_diagonal(network, controller)

    # From here on, h3 must not lose a packet.
    network.wait_for_stream("h3.txt")
    state = tmp_path / "qoscast" / "controller-127.0.0.1-6653.json"
    eventually(lambda: json.loads(state.read_text())["members"] == {"video": [["s3", 1]]})
    controller.kill()
    mark = controller.mark()
    network.run("h4", f"listen {GROUP} h4.txt")
    controller.start()
    controller.says(r"10.0.0.4 is served by \w+: s1 > s3 > s4,", mark)  # s1 - s4 has no room.
    network.wait_for_stream("h4.txt")
    mark = controller.mark()
    network("sh ovs-appctl bridge/reconnect s3")
    controller.says("switch s3 connects", mark)
    network.wait_for_stream("h3.txt")
    controller.interrupt()
    network.wait_for_stream("h3.txt")
    numbers = network.numbers("h3.txt")
    assert sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))
    assert len(links_of(controller)) == 6 and "MTU" not in controller.output


def test_plain_mn_grows_while_it_runs(start):
    """There is no configuration. Host r is a cable with 40 ms of delay, once its relay runs."""
    network, controller = start("mn --topo linear,2 --switch ovs,datapath=user --controller remote --arp")
    eventually(lambda: links_of(controller))
    network.wait_for_pingall(2)
    for line in (
        "net.addSwitch('s3', datapath='user')",
        "net.addLink(net.addHost('h3'), s3)",
        "h3.setIP('10.0.0.3/8')",
        "net.addLink(net.addHost('r'), s2) and net.addLink(net['r'], s3)",
        "s3.start(net.controllers) or s2.attach('s2-eth3')",
        "[h.cmd(f'ip route add 224.0.0.0/4 dev {h}-eth0; ethtool -K {h}-eth0 tx off') for h in (h1, h2, h3)]",
    ):
        network(f"py {line}")
    network.run("h2", f"listen {GROUP} h2.txt")
    network.run("h3", f"listen {GROUP} h3.txt")
    network.run("h1", f"send {GROUP} 1472")
    network.wait_for_stream("h2.txt")  # A full packet fits a plain veth, tag and all.
    controller.says("(10.0.0.3|s3:1) is refused: no path")
    network("h1 kill %python3")
    network.run("h1", f"send {GROUP} 100")

    network.run("r", "relay r-eth0 r-eth1 40")
    slow = link("s2:3", "s3:2")
    assert float(controller.says(slow + r": ([\d.]+) ms")[1]) > 20
    controller.says(r"10.0.0.3 is served by \w+: s1 > s2 > s3,")
    network.wait_for_stream("h3.txt")
    controller.says("MTU: " + slow)

    # As a full queue would, s1 drops every probe while the stream gets through.
    for line in (
        "qdisc add dev s1-eth2 root handle 1: htb default 1",
        "class add dev s1-eth2 parent 1: classid 1:2 htb rate 1mbit",
        "qdisc add dev s1-eth2 parent 1:2 pfifo limit 0",
        "filter add dev s1-eth2 parent 1: protocol 0x88cc u32 match u32 0 0 flowid 1:2",
    ):
        assert not network(f"sh tc {line}").strip()
    eventually(lambda: int(re.search(r"dropped (\d+)", network("sh tc -s qdisc show dev s1-eth2"))[1]) > 24)
    network("sh tc qdisc del dev s1-eth2 root")
    assert not re.search(r"\d fails", controller.output)

    # The slow link's ends report its failure one after the other.
    network("py net.addLink(s1, s3) and (s1.attach('s1-eth3'), s3.attach('s3-eth3'))")
    controller.says(link("s1:3", "s3:3"))
    network("r kill %python3")
    network("r ip link set r-eth0 down")
    controller.says(r"10.0.0.3 .* s1 > s3,")
    controller.says(slow + " fails")
    network("r ip link set r-eth1 down")
    network.wait_for_stream("h3.txt", count=30)
    assert len(re.findall(r"\d fails", controller.output)) == 1
    controller.interrupt()
