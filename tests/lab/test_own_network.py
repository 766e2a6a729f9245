"""`qoscast controller` on networks that plain Mininet builds, with nothing of ours in them."""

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


def wait_for_links(controller, count):
    eventually(lambda: len(set(re.findall(r"link (\S+ - \S+): ", controller.output))) == count)


def has_detour(network, switch):
    return "type=ff" in network(f"sh ovs-ofctl -O OpenFlow13 dump-groups {switch}")


def test_a_users_script_with_loops(start, examples, tmp_path):
    shutil.copy(examples / "own_network.py", tmp_path)
    network, controller = start("python3 own_network.py --userspace", examples / "own_network.yaml")
    wait_for_links(controller, 6)
    controller.says(r"link (s1:50000 - s3:60000|s3:60000 - s1:50000): .* measured, 100 Mbit/s configured")
    controller.says(r"switch s4 connects \(datapath id ffffffffffffff04\)")
    controller.says("channel video opens")  # Its source has said nothing yet.
    assert "0% dropped (12/12 received)" in network("pingall")
    assert "DUP" not in network("h2 ping -c 3 -i 0.05 h4")

    network.run("h1", f"send {GROUP}")
    network.run("h3", f"listen {GROUP} h3.txt")
    controller.says(r"video: 10.0.0.3 is served by \w+: s1 > s3,")
    network.wait_for_stream("h3.txt")

    # A link fails, returns and fails again; both its ends report it each time.
    for _ in range(2):
        eventually(lambda: has_detour(network, "s1"))
        mark = controller.mark()
        network("link s1 s3 down")
        controller.says(r"10.0.0.3 is on a detour(.|\n)*10.0.0.3 is repaired.*s1 > s2 > s3", mark)
        network.wait_for_stream("h3.txt")
        network("link s1 s3 up")
        controller.says("is back", mark)
        assert controller.output[mark:].count(" fails") == 1
        network("h3 kill %python3")
        controller.says("10.0.0.3 has left", mark)
        mark = controller.mark()
        network.run("h3", f"listen {GROUP} h3.txt")
        controller.says(r"10.0.0.3 is served by \w+: s1 > s3,", mark)
    controller.interrupt()
