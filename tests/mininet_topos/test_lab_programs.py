"""The names that lab hosts get, the displays that the lab accepts, and whom it takes for the sudo user."""

import pwd
import socket

import pytest

from qoscast.controller.model.errors import InputError, MachineError
from qoscast.controller.model.network import Host, Network
from qoscast.mininet_topos.lab.host_names import host_names, hosts_file
from qoscast.mininet_topos.lab.sudo_user import require_user
from qoscast.mininet_topos.lab.x11 import DisplayAddress


def network_with(*names):
    return Network(("s1",), (), tuple(Host(name, "s1", n, n) for n, name in enumerate(names, 1)))


def test_each_host_gets_a_name_that_a_resolver_takes_for_it_alone():
    right = {
        "h1": ["h1"],
        "web-1": ["web-1", "web_1"],
        "cam.example": ["cam.example", "cam_example"],
        "São Paulo": ["Sao_Paulo"],
        "H1": ["host-6"],
        "host-5": ["host-5", "host_5"],
        "48": ["host-7"],
        "10.0.0.1": ["10_0_0_1"],
        "localhost": ["host-9"],
        "x" * 70: ["x" * 60],
    }
    assert {host.name: names for host, names in host_names(network_with(*right)).items()} == right


def test_the_machines_entries_stay_unless_a_host_has_their_name():
    machines = "127.0.0.1 localhost # h1\n\n127.0.1.1\tServer\n192.0.2.1 server files\n"
    assert hosts_file(network_with("server"), machines).splitlines() == [
        "10.0.0.1 server",
        "fd00::1 server",
        "127.0.0.1 localhost",
        "192.0.2.1 files",
    ]


@pytest.mark.parametrize(
    ("name", "port", "addresses"),
    [
        (":0", 6000, []),
        ("unix:1.0", 6001, []),
        ("localhost:10.0", 6010, ["127.0.0.1", "::1"]),
        (f"{socket.gethostname()}:11.0", 6011, ["127.0.0.1", "::1"]),
        ("[::1]:12", 6012, ["::1"]),
    ],
)
def test_displays_on_this_machine(name, port, addresses):
    address = DisplayAddress.parse(name)
    assert (address.port, address.addresses) == (port, addresses)


@pytest.mark.parametrize(
    ("name", "reason"),
    [("", "not set"), ("192.0.2.1:0", "not on this machine"), ("ten", "look like"), (":99999", "look like")],
)
def test_other_displays_are_refused(name, reason):
    with pytest.raises(InputError, match=reason):
        DisplayAddress.parse(name)


def test_the_sudo_user_is_found_by_number_or_else_by_name(monkeypatch):
    nobody = pwd.getpwnam("nobody")
    monkeypatch.delenv("SUDO_UID", raising=False)
    monkeypatch.setenv("SUDO_USER", "nobody")
    assert require_user() == nobody
    monkeypatch.setenv("SUDO_USER", "root")
    monkeypatch.setenv("SUDO_UID", str(nobody.pw_uid))
    assert require_user() == nobody
    for number, reason in (
        ("0", "root started"),
        ("me", "'me', which is no account"),
        ("9" * 30, "no account"),
    ):
        monkeypatch.setenv("SUDO_UID", number)
        with pytest.raises(MachineError, match=reason):
            require_user()
