"""A machine as a Mininet user has it, with one Open vSwitch, but in private namespaces."""

import os
import shutil
import subprocess
from pathlib import Path

from tests.lab.driver import PATIENCE, Lab, eventually

# Mininet's constructor would change machine-wide settings, hence the read-only /proc/sys.
SET_UP = """
mount --bind "$PWD" /tmp; cd /tmp; mount -t tmpfs tmpfs /run; mkdir /run/openvswitch
mount --bind /proc/sys /proc/sys; mount -o remount,bind,ro /proc/sys
ip link set lo up
ovsdb-tool create /run/conf.db
quietly="--detach --pidfile -vsyslog:off -vconsole:off"
ovsdb-server /run/conf.db --remote=punix:/run/openvswitch/db.sock $quietly
ovs-vsctl --no-wait init
ovs-vswitchd $quietly
touch ready; read word
exec "$@"
"""
# Mininet gives the database one second to answer, which a busy machine can miss.
PATIENT_VSCTL = '#!/bin/sh\n[ "$1" = -t ] && shift 2\nexec {} "$@"\n'


def write_patient_vsctl(folder):
    (script := folder / "ovs-vsctl").write_text(PATIENT_VSCTL.format(shutil.which("ovs-vsctl")))
    script.chmod(0o755)
    return script


class PlainNetwork(Lab):
    """Its /tmp is `folder`. Once started, calling it types a line at Mininet's prompt."""

    def __init__(self, folder, *command):
        self.folder = folder
        (folder / "bin").mkdir()
        write_patient_vsctl(folder / "bin")
        shutil.copy(Path(__file__).with_name("plain_hosts.py"), folder)
        isolated = ["unshare", "--net", "--pid", "--mount", "--fork", "--mount-proc", "--kill-child"]
        self.process = subprocess.Popen(
            [*isolated, "sh", "-ec", SET_UP, "sh", *command],
            cwd=folder,
            env={"PATH": "/tmp/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/tmp", "PYTHONUNBUFFERED": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
        )
        eventually(lambda: (folder / "ready").exists() or self.process.poll() is not None)
        assert self.process.poll() is None, self.process.communicate(timeout=PATIENCE)[0]
        assert os.readlink(f"/proc/{self.process.pid}/ns/net") != os.readlink("/proc/self/ns/net")
        self.inside = ["nsenter", "--net", "--target", str(self.process.pid)]

    def start(self):
        return self("go")

    def run(self, host, arguments):
        self(f"{host} python3 plain_hosts.py {arguments} &")

    def wait_for_pingall(self, pairs):
        """A link that is measured anew changes the routes, which can cost the ping under way."""
        eventually(lambda: f"({pairs}/{pairs} received)" in self("pingall 3"))

    def numbers(self, name):
        """Of the packets that a listener has had."""
        path = self.folder / name
        return [int(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []

    def wait_for_stream(self, name, count=10):
        goal = len(self.numbers(name)) + count
        eventually(lambda: len(self.numbers(name)) >= goal)
