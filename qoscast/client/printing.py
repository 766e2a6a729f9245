"""Prints the API's answers as text and tables."""

from typing import Any

from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import plain
from qoscast.exit_codes import printable
from qoscast.findings import CLAIMS, level_terms
from qoscast.mininet_topos.runner.clock import too_slow_text
from qoscast.terminal import Terminal, figure
from qoscast.terms import protocol_terms, words

Json = dict[str, Any]
_PROTECTION = {False: "none", True: "detours", "hitless": "hitless"}


def say(text: str) -> None:
    print(printable(text))


def show_state(state: Json, topology: Json) -> None:
    status = state["status"]
    say(f"{status['title']}, running for {status['time_s']:.0f} s")
    if clock := status.get("clock"):
        say(
            f"Simulated, at {plain(clock['speed'])} of real speed."
            if clock["speed"] < 1
            else "Simulated, in real time."
        )
        if clock["reached_speed"] is not None:
            say(too_slow_text(clock["speed"], clock["reached_speed"]))
    if status["controller"] != "up":
        say(f"The controller is {status['controller']}; the trees and states below may be out of date.")
    ends = {link["id"]: f"{link['a']} - {link['b']}" for link in topology["links"]}
    for kind in "switches", "links":
        down = [ends.get(name, name) if kind == "links" else name for name in status[f"{kind}_down"]]
        listed = f"; down: {', '.join(down)}" if down else ""
        say(f"{status[kind] - len(down)} of {status[kind]} {kind} are up{listed}")
    say("")
    terminal = Terminal()
    show_channels(state["channels"], terminal)
    if state["members"]:
        say("")
        show_members(state["members"], terminal)


def show_channels(channels: list[Json], terminal: Terminal | None = None) -> None:
    terminal = terminal or Terminal()
    if not channels:
        say("There are no channels.")
        return
    rows = (
        [
            *(each["name"], each["group"], ",".join(each["sources"]), each["protocol"]),
            plain(each["rate_mbit"]) if each["rate_mbit"] else "none",
            plain(each["delay_bound_ms"]),
            _PROTECTION[each["settings"]["protect"]],
        ]
        for each in channels
    )
    terminal.show_table(
        ["channel", "group", "sources", "protocol"], ["reserved\nMbit/s", "bound\nms", "protection"], rows
    )
    terminal.explain(
        {**protocol_terms(each["protocol"] for each in channels), **words("bound", "ms", "Mbit/s")}
    )


def _state_of(member: Json) -> str:
    if member["on_second_path"]:
        return "on its second path"
    return "on a detour" if member["on_detour"] else str(member["standing"]).replace("_", " ")


def show_members(members: list[Json], terminal: Terminal) -> None:
    def row(member: Json) -> list[str]:
        measured = member["measured"] or {}
        return [
            *(member["channel"], member["host"]),
            _state_of(member),
            figure(measured.get("rate_mbit"), 2),
            figure(measured.get("lost"), 0),
            figure(measured.get("delay_ms"), 1),
            figure(member["planned_delay_ms"], 1),
            figure(member["delay_bound_ms"], 1),
        ]

    figures = ["rate\nMbit/s", "lost", "delay\nms", "plan\nms", "bound\nms"]
    terminal.show_table(["channel", "host", "state"], figures, map(row, members))
    terminal.explain(words("lost", "plan"))
    if any((member["measured"] or {}).get("at") != "host" for member in members):
        say("Loss and delay are measured only at a lab's own receivers.")
        say("For any other member, the rate is measured at its switch.")
    terminal.show_protection(
        (each["channel"], each["host"], ProtectionLevel(each["protection"]), each["protection_reason"])
        for each in members
        if each["protection"]
    )
    for member in members:
        if member["reason"]:
            state = member["standing"].replace("_", " ")
            say(f"{member['channel']}: {member['host']} is {state}: {member['reason']}")


def show_settings(channel: Json) -> None:
    for key, value in channel["settings"].items():
        text = ", ".join(value) if isinstance(value, list) else str(value)
        say(f"{key}: {text.lower() if isinstance(value, bool) else text}")


def _show_legs(heading: str, legs: list[Json], bound: float) -> None:
    rows = (
        [
            f"{leg['switch']} > {leg['peer']}{' (detour)' if leg['detour'] else ''}",
            *(figure(time, 2) for time in (leg["delay_ms"], leg["total_ms"], bound - leg["total_ms"])),
        ]
        for leg in legs
    )
    say("")
    Terminal().show_table([heading], ["delay\nms", "total\nms", "left\nms"], rows)
    say("")


def show_explanation(explanation: Json) -> None:
    terminal = Terminal()
    terminal.say(f"{explanation['channel']}: {explanation['summary']}")
    if legs := explanation["legs"]:
        _show_legs("hop", legs, explanation["delay_bound_ms"])
        terminal.explain({"left": "the bound minus the total delay so far", **words("bound", "ms")})
        if explanation["switching_ms"]:
            say(f"The total includes {plain(explanation['switching_ms'])} ms for the switches' own work.")
        if explanation["least_delay_ms"] is not None:
            say(f"The quickest path takes {plain(explanation['least_delay_ms'])} ms.")
    member = explanation["member"] or {}
    if explanation["second_legs"] and not member["on_second_path"]:
        _show_legs("second path", explanation["second_legs"], explanation["delay_bound_ms"])
    if member.get("protection"):
        reason = f": {member['protection_reason']}" if member["protection_reason"] else ""
        level = CLAIMS[ProtectionLevel(member["protection"])]
        terminal.say(f"Against one failure it is {level}{reason}.")
        terminal.explain(level_terms([ProtectionLevel(member["protection"])]))
    if (measured := member.get("measured")) and measured["at"] == "host":
        delay = "" if measured["delay_ms"] is None else f", a median delay of {measured['delay_ms']:.2f} ms"
        loss = f"{measured['lost']} packets lost and {measured['received']} received since it joined"
        say(f"Measured: {measured['rate_mbit']:.2f} Mbit/s{delay}; {loss}.")
    elif measured:
        say(f"Measured at its switch: {measured['rate_mbit']:.2f} Mbit/s. Loss and delay are not measured.")
