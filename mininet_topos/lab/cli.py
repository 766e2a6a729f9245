"""The Mininet prompt, with commands for channels and failures."""

import os
import re
import shlex
import shutil
import sys
from contextlib import suppress
from typing import Any

from mininet.cli import CLI
from mininet.log import lg, setLogLevel

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import parse_rate, parse_time
from qoscast.mininet_topos.lab.backend import MininetBackend
from qoscast.mininet_topos.lab.namespaces import Terminated, own_host_name
from qoscast.mininet_topos.lab.nodes import keep_reading
from qoscast.mininet_topos.lab.x11 import XDisplay
from qoscast.mininet_topos.runner.prompt import QUOTED, TIME_TO_RESPOND, Display, PromptCommands, split_words
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.scenario import (
    Flood,
)

_FIRST_WORD = re.compile(rf"""\s*((?:{QUOTED}|[^\s"'\\])+)(?=\s|$)""")
_ASKS_FOR_IPV6 = re.compile(r"(?<!\S)(-6|ping6)(?!\S)")
_TERMINALS = {"xterm": ("xterm", "-title", "-e"), "gterm": ("gnome-terminal", "--title", "--")}
"""Each terminal's program, its option for the title, and its option for the command."""


class _Keyboard:
    """Standard input for Mininet, which ends the lab if the terminal is gone. Mininet itself would loop for
    ever if that happened while a host's command runs."""

    def fileno(self) -> int:
        return sys.stdin.fileno()

    def read(self, count: int) -> str:
        with suppress(OSError):
            if keys := os.read(self.fileno(), 1024):
                return keys.decode(errors="replace")
        raise Terminated


class LabCli(PromptCommands, CLI):
    """Mininet's prompt with qoscast's commands added, and those that need real hosts."""

    def __init__(
        self, runner: ScenarioRunner, backend: MininetBackend, display: Display, x_display: XDisplay
    ) -> None:
        self._programs, self._x_display = backend.programs, x_display
        PromptCommands.__init__(self, runner, display)
        self._switch_names = {node.name: name for name, node in backend.emulation.switches.items()}
        self._host_names = {node.name: host.name for host, node in backend.emulation.hosts.items()}
        setLogLevel("output")
        for handler in lg.handlers:
            handler.setStream(sys.stdout)
        runner.wait_for_rest(TIME_TO_RESPOND)
        display.say(
            "Besides Mininet's commands: join, leave, fail, drop, restore, restart, silence, resume, flood, "
            "tree, reservations, stats, save."
        )
        if self._renamed():
            display.say("Mininet's own commands know some nodes by other names; `names` lists them.")
        keep_reading(backend.emulation.net.values())
        CLI.__init__(self, backend.emulation.net, stdin=_Keyboard())

    def do_names(self, line: str) -> None:
        """List the hosts and switches that Mininet knows by another name."""
        lines = [f"{alias} is {name}" for alias, name in self._renamed().items()]
        for each in lines or ["Every host and switch has its own name."]:
            self._display.say(each)

    def do_flood(self, line: str) -> None:
        """Send unreserved UDP between two hosts. Usage: flood FROM TO RATE [DURATION]"""
        words = split_words(line)
        if len(words) not in (3, 4):
            raise InputError("usage: flood FROM TO RATE [DURATION]")
        source, sink = (self._network.host(self._host_names.get(word, word)) for word in words[:2])
        self._perform(Flood(source, sink, parse_rate(words[2]), parse_time(words[3] if words[3:] else "3s")))

    def do_link(self, line: str) -> None:
        """Usage: link A B up|down"""
        words = split_words(line)
        if len(words) != 3 or words[2] not in ("up", "down"):
            raise InputError("usage: link A B up|down")
        a, b = (self._switch_names.get(word, word) for word in words[:2])
        # A switch may have a host's name.
        if a != b and any({a, b} == set(link.switches) for link in self._network.links_of.get(a, ())):
            self._perform(*self._failures(["link", a, b], up=words[2] == "up"))
        else:
            super().do_link(" ".join([*map(self._alias, words[:2]), words[2]]))

    def do_switch(self, line: str) -> None:
        """Usage: switch S start|stop"""
        words = split_words(line)
        if len(words) != 2 or words[1] not in ("start", "stop"):
            raise InputError("usage: switch S start|stop")
        self._perform(*self._failures(["switch", words[0]], up=words[1] == "start"))

    def do_iperf(self, line: str) -> None:
        """Not available: Mininet's version ends every iperf that is running."""
        raise InputError("this would end every running iperf; type `h1 iperf -s &`, then `h2 iperf -c h1`")

    do_iperfudp = do_iperf

    def do_xterm(self, line: str, term: str = "xterm") -> None:
        """Open a terminal window on each of these nodes. Usage: xterm NODE..."""
        if not (nodes := [self._node(word) for word in split_words(line)]):
            raise InputError(f"usage: {term} NODE...")
        program, title, execute = _TERMINALS[term]
        self._x_display.check()
        if not shutil.which(program):
            raise InputError(f"{program} is not installed; `sudo apt install {program}` installs it")
        for node in nodes:
            command = [program, title, f"Node: {node.name}", execute, "env", "TERM=ansi", "bash"]
            self._programs.open_window(node.name, node.pid, command, terminal=True)

    def do_x(self, line: str) -> None:
        """Start a program with a window on a node, or only check the display. Usage: x NODE [COMMAND...]"""
        if not (words := split_words(line)):
            raise InputError("usage: x NODE [COMMAND...]")
        node = self._node(words[0])
        self._x_display.check()
        if words[1:]:
            self._programs.open_window(node.name, node.pid, words[1:], terminal=False)

    def do_sh(self, line: str) -> None:
        """Run a shell command in the lab, but on no node. Usage: sh COMMAND"""
        with own_host_name():  # This marks it as a user's program, which gets SIGTERM at the end.
            super().do_sh(line)

    def default(self, line: str) -> None:
        name, command, _ = self.parseline(line)
        if name not in self.mn or not command:
            super().default(line)
            return
        node = self.mn[name]
        for unread in node.take_unread():
            print(unread, flush=True)
        if _ASKS_FOR_IPV6.search(command):  # Mininet would put IPv4 addresses in place of the hosts' names.
            node.sendCmd(command)
            self.waitForNode(node)
        else:
            super().default(line)

    def onecmd(self, line: str) -> Any:
        try:
            # A node's command may start with its real name, as in "New York" ip link, or "exit" ip link.
            first = _FIRST_WORD.match(line)
            if first and not hasattr(self, f"do_{first[1]}"):
                alias = self._alias(shlex.split(first[1])[0])
                if alias in self.mn:
                    return self.default(alias + line[first.end() :])
            return super().onecmd(line)
        except InputError as error:
            self._display.say(f"error: {error}")
            return None

    def waitForNode(self, node: Any) -> None:
        if self.isatty():
            super().waitForNode(node)
        else:  # Mininet would feed the script's next lines to the running command.
            print(node.waitOutput().replace("\r\n", "\n"), end="", flush=True)

    def _renamed(self) -> dict[str, str]:
        names = self._host_names | self._switch_names
        return {alias: name for alias, name in names.items() if alias != name}

    def _alias(self, word: str) -> str:
        if word in self._host_names or word in self._switch_names:
            return word
        return next((alias for alias, name in self._renamed().items() if name == word), word)

    def _node(self, word: str) -> Any:
        if (alias := self._alias(word)) not in self.mn:
            raise InputError(f"there is no host or switch {word!r}; `nodes` lists them")
        return self.mn[alias]
