"""`simulate`, what a protocol file is given, and PIM's rows in `compare`."""

import asyncio
import json
import os
import signal

import numpy as np
import pytest

import qoscast as package

LINE = {"links": [{"a": "s1", "b": "s2", "delay": 4}, {"a": "s2", "b": "s3", "delay": 4, "bandwidth": 5}]}


def scenario(topology=LINE, events=(), **keys):
    channel = {"name": "c", "group": "239.1.1.1", "sources": ["h1"], "members": ["h3"], "delay_bound": 20}
    channel |= {"send_rate": "100kbit", "protect": False} | keys
    return {"topology": topology, "duration": 3, "channels": [channel], "events": events}


def test_a_path_and_a_mapping_give_what_sim_reports(qoscast, write, tmp_path, monkeypatch, capfd):
    file = write(scenario())
    monkeypatch.chdir(tmp_path)
    expected, handler = json.loads(qoscast("sim", file, "--json").stdout), signal.getsignal(signal.SIGINT)

    async def in_a_notebook():
        return package.simulate(scenario(delay_bound=np.int64(20), members=("h3",)))

    for report in package.simulate(file), package.simulate(str(file)), asyncio.run(in_a_notebook()):
        assert report | {"run": None} == expected | {"run": None}
    assert expected["receivers"][0]["delay_ms"]["p50"] == 8 and expected["channels"][0]["tree_cost"] == 2
    assert capfd.readouterr() == ("", "") and os.listdir() == [file.name]
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("function", ["simulate", "emulate"])
@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (7, {}, "must be a path or a mapping"),
        ("nothing.yaml", {}, "nothing.yaml"),
        ("a\0b", {}, "a.b"),
        ({}, {}, "topology: is required"),
        (scenario(members=["h9"]), {}, r"channels\[0\].members\[0\]: unknown host"),
        (scenario(rate=object()), {}, "not object"),
        (scenario(delay_bound=float("nan")), {}, "delay_bound"),
        (scenario(parameters=3), {}, "parameters: must be a mapping"),
        (scenario(protocol="pim-ssm", optimize=True), {}, "cannot have optimize"),
        (scenario(protocol="pim-ssm", protect=True), {}, "protect must be off"),
        (scenario(), {"seed": 1.5}, "seed: must be a whole number"),
        (scenario(), {"protocol": "pim"}, "protocol: unknown protocol"),
    ],
)
def test_bad_input(function, given, options, message):
    with pytest.raises(package.InputError, match=message):
        getattr(package, function)(given, **options)


def test_emulate_needs_root(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(package.MachineError, match="root"):
        package.emulate(scenario())


TALKATIVE = """
PARAMETERS = {"stop_at": "", "wait": 1, "loud": False}

def on_join(switch):
    print("join", switch.parameters, switch.switches)
    switch.send_to(switch.source, "grow", member=switch.name)

def on_message(switch, message):
    if switch.name != switch.parameters["stop_at"] and (link := switch.next_hop(message.data["member"])):
        switch.extend(link, "grow", **message.data)

def on_leave(switch, link):
    print("leave", switch.name, link and link.peer, switch.parent and switch.parent.peer, switch.has_members)

def on_decline(switch, link, reason):
    print("declined", switch.name, link.peer, reason)
"""


def test_a_protocol_file_has_parameters_switches_parents_and_leaves(write, capsys):
    file, leave = write(TALKATIVE, "own.py"), {"at": 1, "leave": {"host": "h3"}}
    package.simulate(
        scenario(events=[leave], protocol=file, parameters={"wait": 2.5, "stop_at": 7, "loud": "true"})
    )
    assert capsys.readouterr().out.splitlines() == [
        "join {'stop_at': '7', 'wait': 2.5, 'loud': True} ['s1', 's2', 's3']",
        "leave s3 None s2 False",
        "leave s2 s3 s1 False",
        "leave s1 s2 None False",
    ]
    for parameters, message in ({"wiat": 1}, "did you mean 'wait'"), ({"wait": "x"}, "wait must be a number"):
        with pytest.raises(package.InputError, match=message):
            package.simulate(scenario(protocol=file, parameters=parameters))
    file.write_text("on_join = on_message = id")
    assert "none was offered" in package.simulate(scenario(protocol=file))["refused"][0]["reason"]


@pytest.mark.parametrize(
    ("keys", "reason", "declined"),
    [
        ({"delay_bound": 6}, "the branch s1 > s2 > s3 takes 8 ms, bound is 6 ms", True),
        ({"rate": 8}, "link s2 > s3 has", True),
        ({"parameters": {"stop_at": "s2"}}, "the branch ended at s2", False),
    ],
)
def test_a_branch_that_is_turned_down_says_why(write, capsys, keys, reason, declined):
    report = package.simulate(scenario(protocol=write(TALKATIVE, "own.py"), **keys))
    assert reason in report["refused"][0]["reason"] and report["problems"] == []
    printed = capsys.readouterr().out
    assert (f"declined s2 s3 {reason}" in printed) == declined and "leave s2 s3" not in printed


def test_compare_shows_whom_pim_would_serve_late_and_what_it_would_overbook(qoscast, write):
    links = [
        {"a": "s1", "b": "s3", "delay": 12, "bandwidth": 1, "cost": 7, "back": {"delay": 1}},
        {"a": "s1", "b": "s2", "delay": 4},
        {"a": "s2", "b": "s3", "delay": 4},
    ]
    tree = "--source", "s1", "--members", "s3", "--delay-bound", 10, "--rate", 2
    played = write(scenario({"links": links}, delay_bound=10, rate=2, optimize=True, protect=True))
    for arguments in [write({"links": links}, "net.yaml"), *tree], [played]:
        answer = json.loads(qoscast("compare", *arguments, "--json").stdout)
        rows = {row["protocol"]: row for row in answer["protocols"]}
        columns = "served", "cost", "max_delay_ms", "over_bound", "overbooked"
        assert [rows["pim-ssm"][key] for key in (*columns, "messages")] == [1, 7, 12, 1, 1, 1]
        assert [rows["pim-ssm-cost"][key] for key in columns] == [rows["spt"][key] for key in columns]
        assert [rows["spt"][key] for key in columns] == [1, 2, 8, 0, 0]
    assert rows["pim-ssm"]["late"] > 30 and rows["spt"]["late"] == 0
    assert "over the delay bound: h3 (12 ms, bound 10 ms)" in qoscast("compare", played).stdout
