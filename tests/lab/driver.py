"""Drives a lab as a user would: through its command line and its prompt."""

import json
import os
import re
import select
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

LAB = [sys.executable, "-m", "qoscast", "lab"]
SOCKETS = f"{sys.executable} {Path(__file__).with_name('sockets.py')}"
PROMPT = b"mininet> "
PATIENCE = float(os.environ.get("QOSCAST_PATIENCE", "60"))


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


def run_lab(*arguments):
    """A whole run; gives its report."""
    command = [*LAB, "--json", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=3 * PATIENCE)
    assert result.returncode in (0, 3), result.stderr
    return _by_host(json.loads(result.stdout)) | {"output": result.stderr}


def _by_host(report):
    # How fast this machine is must not decide a test. Tests check delays by their quick packets.
    problems = [each for each in report["problems"] if not re.search("median delay|delays differ", each)]
    assert (problems, report["openflow_errors"]) == ([], 0), problems
    return report | {receiver["host"]: receiver for receiver in report["receivers"]}


def processes(matching):
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if matching(entry) and (entry / "stat").read_text().rpartition(")")[2].split()[0] != "Z":
                found.append(int(entry.name))
    return found


def processes_of(process):
    namespace = os.readlink(f"/proc/{process.pid}/ns/pid_for_children")
    assert namespace != os.readlink("/proc/self/ns/pid")
    return lambda: processes(lambda entry: os.readlink(entry / "ns" / "pid") == namespace)


def _arguments(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_text().split("\0")
    return []


class Lab:
    def __init__(self, folder, scenario, options):
        self.folder = folder
        folder.mkdir()
        (folder / "scenario.json").write_text(json.dumps(scenario))
        self.process = subprocess.Popen(
            [*LAB, "scenario.json", "--cli", "--report", ".", *options],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
        )
        self.greeting = self._read()

    def __call__(self, line):
        self.process.stdin.write(line.encode() + b"\n")
        return self._read()

    def expect(self, line, *texts):
        """The prompt returns when the controller seems at rest, and a stalled machine can seem so."""
        story = [self(line)]
        eventually(lambda: all(text in "".join(story) for text in texts) or story.append(self("")))

    def received(self, host, channel="video"):
        row = re.search(rf"^{channel} +{host} +[a-z ]+?(\d+) ", self("stats"), re.MULTILINE)
        return int(row[1]) if row else 0

    def wait_for_packets(self, *hosts, count=100, channel="video"):
        goals = {host: self.received(host, channel) + count for host in hosts}
        eventually(lambda: all(self.received(host, channel) >= goal for host, goal in goals.items()))

    def bytes_in(self, host):
        """From outside, so that it works while the prompt cannot."""
        (line,) = (
            each
            for each in Path(f"/proc/{self.pid_of(f'mininet:{host}')}/net/dev").read_text().splitlines()
            if "eth0" in each
        )
        return int(line.split()[1])

    def pid_of(self, argument):
        (pid,) = (pid for pid in processes_of(self.process)() if argument in _arguments(pid))
        return pid

    def finish(self):
        output, _ = self.process.communicate(b"exit\n", timeout=PATIENCE)
        assert self.process.returncode in (0, 3), output.decode()
        return _by_host(json.loads((self.folder / "report.json").read_text()))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _read(self):
        output = b""
        while not output.endswith(PROMPT):
            assert select.select([self.process.stdout], [], [], PATIENCE)[0], output.decode()
            chunk = os.read(self.process.stdout.fileno(), 65536)
            assert chunk, output.decode()
            output += chunk
        return output.removesuffix(PROMPT).decode()
