"""Runs `qoscast controller` as a user would, and reads what it prints."""

import os
import re
import signal
import subprocess
import sys

from tests.lab.driver import PATIENCE, eventually


class Controller:
    def __init__(self, folder, *arguments, prefix=()):
        self._command = [*prefix, sys.executable, "-m", "qoscast", "controller", *map(str, arguments)]
        self._folder, self._log = folder, folder / "controller.log"
        self.start()

    def start(self):
        with self._log.open("a") as log:
            environment = os.environ | {"XDG_STATE_HOME": str(self._folder)}
            self.process = subprocess.Popen(self._command, env=environment, stdout=log, stderr=log)

    @property
    def output(self):
        return self._log.read_text()

    def mark(self):
        return len(self.output)

    def says(self, pattern, after=0):
        def found():
            assert self.process.poll() is None, self.output
            return re.compile(pattern).search(self.output, after)

        try:
            return eventually(found)
        except AssertionError:
            raise AssertionError(f"it never said {pattern!r}:\n{self.output}") from None

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        assert self.process.wait(PATIENCE) == 0
        assert not re.search("Traceback|controller: |Warning", self.output), self.output

    def kill(self):
        self.process.kill()
        self.process.wait()
