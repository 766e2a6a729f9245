"""The network under the streams: unicast, shaping, and the prompt."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.network import Arc, Host
from qoscast.controller.model.units import MBIT
from qoscast.mininet_topos.lab.buffers import PORT_BUFFER_BYTES, SEND_BUFFER_BYTES
from qoscast.mininet_topos.lab.shaping import Shaper
from tests.lab.driver import PATIENCE, eventually, processes_of


def assert_round_trip(lab, a, b, least, most):
    """Pings that wait for ARP, or for a stalled machine, are slow. None may be quick."""

    def close_enough():
        answer = re.search(r"= ([\d.]+)/", lab(f"{a} ping -c 5 -i 0.05 -W 1 {b}"))
        assert not answer or float(answer[1]) >= least
        return answer and float(answer[1]) < most

    eventually(close_enough)


def test_pingall_on_a_network_with_loops(start_lab):
    lab = start_lab({"topology": "topohub:topozoo/Abilene"})
    eventually(lambda: "0% dropped (110/110 received)" in lab("pingall"))
    lab('fail link "New York" Chicago')
    lab("fail link Kansas_City Houston")
    eventually(lambda: "0% dropped (110/110 received)" in lab("pingall"))
    assert "DUP" not in lab("h2 ping -c 3 -i 0.05 h8")
    assert "error: unknown switch 'Chicgo'; did you mean 'Chicago'?" in lab("fail Chicgo")
    lab.finish()


def test_shaping_is_real_and_outlives_failures(start_lab):
    slow = {"a": "a very long name; $(x)", "b": "s2", "delay": 10, "bandwidth": 2, "back": {"delay": 30}}
    links = [slow, {"a": "s2", "b": "s3", "delay": 0, "bandwidth": "1Gbit"}]
    lab = start_lab({"topology": {"links": links}})
    assert "arning" not in lab.greeting
    assert_round_trip(lab, "h1", "h3", 40, 70)
    for what in "switch 'a very long name; $(x)'", "link s2 'a very long name; $(x)'":
        lab(f"fail {what}")
        assert "100% packet loss" in lab("h1 ping -c 1 -W 0.2 h3")
        lab(f"restore {what}")
    assert_round_trip(lab, "h1", "h3", 40, 70)
    lab("h3 iperf -s -y C > tcp.csv &")
    eventually(lambda: ":5001" in lab("h3 ss -ltn"))
    lab("h1 iperf -c h3 -n 400K")
    *_, size, rate = eventually((lab.folder / "tcp.csv").read_text).splitlines()[0].split(",")
    assert int(size) >= 400 * 1024 and int(rate) < 2_000_000
    lab.finish()


def test_every_speed_is_shaped_without_a_warning_and_a_tc_error_is_an_error():
    def arc(rate):
        return Arc("s1", 1, "s2", 1, 0, 1, rate * MBIT)

    channel = Channel("video", "239.1.1.1", Host("h1", "s1", 2, 1), 50, rate=MBIT // 2)
    rates = 1, 10, 100, 1000
    devices = "".join(f"ip link add d{rate} type veth; " for rate in rates)
    lines = [
        line for rate in rates for line in Shaper([channel], False, 9000).commands(f"d{rate}", arc(rate))
    ]
    command = ["unshare", "--net", "sh", "-ec", devices + "tc -batch -; tc class show dev d1000"]
    result = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True, timeout=PATIENCE)
    assert (result.returncode, result.stderr) == (0, "") and "ceil 1Gbit" in result.stdout
    holder = ["unshare", "--net", "sh", "-c", "echo; read word"]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as namespace:
        assert namespace.stdout.readline()
        with pytest.raises(MachineError, match="Cannot find device"):
            Shaper([], False).shape(namespace.pid, {"missing": arc(1)})


def test_ports_have_room_for_a_burst_and_a_cut_is_no_overflow(start_lab):
    channel = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "members": ["h2"], "rate": 10}
    links = [{"a": "s1", "b": "s2", "delay": 1}]
    lab = start_lab({"topology": {"links": links}, "channels": [channel | {"delay_bound": 50}]})

    def has_room():
        sockets = lab("s2 ss --packet --memory --all")
        return sockets.count(f"rb{2 * PORT_BUFFER_BYTES},") >= 2 and f"tb{2 * SEND_BUFFER_BYTES}," in sockets

    userspace = "userspace datapath" in lab.greeting
    assert has_room() or not userspace
    lab("fail switch s2")
    lab("restore switch s2")
    eventually(lambda: has_room() or not userspace)
    for _ in range(3):  # The kernel counts the packets that meet a cut as a tap's drops.
        lab.wait_for_packets("h2")
        lab("fail link s1 s2")
        lab("restore link s1 s2")
    assert lab.finish()["load"]["tap_drops"] == 0


def test_keeping_awake_takes_only_idle_time_and_ends_with_the_lab(start_lab):
    lab = start_lab({"topology": {"links": [{"a": "s1", "b": "s2", "delay": 1}]}}, "--keep-awake")
    running = processes_of(lab.process)
    loops = [pid for pid in running() if Path(f"/proc/{pid}/comm").read_text() == "sh\n"]
    assert {os.sched_getscheduler(pid) for pid in loops} == {os.SCHED_IDLE}
    taken = [each for pid in loops for each in os.sched_getaffinity(pid)]
    assert sorted(taken) == sorted(os.sched_getaffinity(0))
    assert "--keep-awake" in lab.finish()["run"]["command"]
    eventually(lambda: not running())
