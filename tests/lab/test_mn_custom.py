"""Our topologies in the system's own `mn`, which runs on the system's Python."""

import re
import subprocess
import sys
from pathlib import Path

from tests.lab.driver import PATIENCE
from tests.lab.plain_network import write_patient_vsctl

CUSTOM = Path(__file__).parents[2] / "mininet_topos" / "custom.py"
TOPOLOGY = """\
mtu: 9000
links: [{a: New York, b: lo, delay: 2.5, bandwidth: 10}, {a: lo, b: s9, delay: 1, bandwidth: 10}]
"""
# After an exception mn kills programs by name and empties /tmp, so it gets its own of both. It also raises
# the machine's sysctls where it can.
PRIVATELY = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-ec"]
SCRIPT = """
mount -t tmpfs tmpfs /run
mount --bind -o ro /proc/sys /proc/sys
cp "$1" "$2" "$3" /run; checkout=$4
mkdir /run/kept; mount --rbind "$checkout" /run/kept
mount -t tmpfs tmpfs /tmp
mkdir -p "$checkout"; mount --rbind /run/kept "$checkout"
cd /run
export OVS_RUNDIR=/run OVS_DBDIR=/run OVS_LOGDIR=/run
ip link set lo up
ovsdb-tool create /run/conf.db
ovsdb-server /run/conf.db --remote=punix:/run/db.sock --detach -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --detach -vsyslog:off -vconsole:off
custom="$checkout/mininet_topos/custom.py"
/usr/bin/mn --custom "$custom" --topo qoscast,waxman:nodes=9,sead=2 || echo "status $?"
/usr/bin/mn --custom "$custom" --topo qoscast,net.yaml --switch ovsbr,datapath=user --controller none <commands
"""
# Through py, since a host's own command would swallow the lines after it.
COMMANDS = """\
sh ovs-ofctl show lo_
py h1.cmd("ip route")
py h1.cmd("ip -o link")
py h1.cmd("for try in $(seq 40); do ping -c 1 -W 1 -M do -s 8000 10.0.0.3 && break; done")
"""


def test_mn_builds_our_topology(write, tmp_path):
    files = write(TOPOLOGY, "net.yaml"), write(COMMANDS, "commands"), write_patient_vsctl(tmp_path)
    result = subprocess.run(
        [*PRIVATELY, SCRIPT, "sh", *files, CUSTOM.parents[1]],
        env={"PATH": f"/run:/usr/sbin:/usr/bin:/sbin:/bin:{Path(sys.executable).parent}", "HOME": "/run"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=2 * PATIENCE,
    )
    output = result.stdout
    assert result.returncode == 0, output
    assert "did you mean 'seed'?" in output and "status 2" in output and "Cleaning up" not in output
    assert "lo is lo_; New York is New_York" in output
    assert "dpid:0000000000000001" in output
    assert re.findall(r"(\d)\(lo_-eth(\d)\)", output) == [("1", "1"), ("2", "2"), ("3", "3")]
    assert "224.0.0.0/4 dev h1-eth0" in output and "02:00:00:00:00:01" in output
    assert "bytes from 10.0.0.3" in output
