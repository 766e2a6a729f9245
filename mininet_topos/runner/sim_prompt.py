"""The prompt of the live simulator."""

import cmd
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.runner.clock import PacedClock
from qoscast.mininet_topos.runner.prompt import Display, PromptCommands, split_words
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner

COMMANDS = (
    "join, leave, fail, drop, restore, restart, silence, resume, tree, reservations, stats, save, speed, exit"
)


class SimPrompt(PromptCommands, cmd.Cmd):
    """The commands that the lab's prompt has for channels and failures, and one for slow motion."""

    prompt = "sim> "

    def __init__(self, runner: ScenarioRunner, display: Display, clock: PacedClock) -> None:
        PromptCommands.__init__(self, runner, display)
        cmd.Cmd.__init__(self)
        self._clock = clock
        # As at Mininet's prompt, an underscore stands for a space.
        self._switch_names = _aliases(list(self._network.switches))
        self._host_names = _aliases([host.name for host in self._network.hosts])

    def run(self, read_line: Callable[[str], str]) -> None:
        """`read_line` is like `input`, but keeps the simulation running while it waits."""
        with suppress(ImportError):
            import readline  # noqa: F401  # This gives `input` a history, where the system has the library.
        self._wait_for_response()
        self._display.say(f"Commands: {COMMANDS}. `help COMMAND` explains one.")
        with suppress(EOFError):
            while not self.postcmd(self.onecmd(line := self.precmd(read_line(self.prompt))), line):
                pass

    def do_speed(self, line: str) -> None:
        """Show or set how fast simulated time passes: 1 is real time, and 0.01 is 100 times slower.
        Usage: speed [NUMBER]"""
        if words := split_words(line):
            try:
                (speed,) = map(float, words)
            except ValueError:
                raise InputError("usage: speed [NUMBER], such as `speed 0.01` or `speed 1`") from None
            self._clock.set_speed(speed)
        slower = f"{1 / self._clock.speed:.4g} times slower than real time"
        self._display.say(f"The simulation runs {slower if self._clock.speed < 1 else 'in real time'}.")

    def do_exit(self, line: str) -> bool:
        """End the run, and show its results."""
        return True

    do_quit = do_exit

    def emptyline(self) -> bool:
        return False

    def default(self, line: str) -> None:
        raise InputError(
            f"the simulator has no command {line.split()[0][:60]!r}; it has {COMMANDS}. "
            "Programs, floods and Mininet's commands need the lab"
        )

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except InputError as error:
            self._display.say(f"error: {error}")
            return None

    def _wait_for_response(self) -> None:
        """In slow motion the prompt returns at once, so that the user can look at a repair while it runs."""
        if self._clock.speed == 1:
            super()._wait_for_response()


def _aliases(names: list[str]) -> dict[str, str]:
    return {name.replace(" ", "_"): name for name in names} | {name: name for name in names}
