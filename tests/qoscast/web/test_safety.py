"""Each of the safety rules, on a server that the test starts."""

import os
import socket
import time
from typing import get_args, get_type_hints

import pytest

from qoscast.controller.model.errors import InputError, MachineError
from qoscast.mininet_topos.runner.rpc import LabRequest
from qoscast.web import launch, locator
from qoscast.web.api.auth import MAX_BODY
from qoscast.web.collector.event_stream import KEPT, EventStream
from tests.lab.driver import eventually

AUDIO = {"name": "audio", "group": "239.1.1.2", "sources": ["a"], "delay_bound": "40ms"}


def status_of(rig, method, path, body=None, **headers):
    with rig.open(method, path, body, **headers) as response:
        return response.status


def test_it_listens_on_loopback_with_a_new_token_each_run(monkeypatch, shared_rig):
    monkeypatch.setattr(launch, "USUAL_PORT", shared_rig.port)  # Taken, so it must find another.
    dashboard = launch.Dashboard()
    dashboard.close()
    place, _, token = dashboard.address.partition("/#token=")
    assert place.startswith("http://127.0.0.1:") and place != f"http://127.0.0.1:{shared_rig.port}"
    assert len(token) >= 22 and token != shared_rig.token and not dashboard.is_public
    for listen, cause in (
        (str(shared_rig.port), "already in use"),
        ("70000", "cannot read"),
        ("", "cannot read"),
    ):
        with pytest.raises(InputError, match=cause):
            launch.Dashboard(listen)


def test_all_but_static_files_needs_the_token(rig):
    for path, methods in rig.get("/openapi.json")["paths"].items():
        for method in map(str.upper, methods):
            own = f"{path.format(name='video', id=1)}?token={rig.token}"
            for wrong in None, "Bearer ", f"Bearer {rig.token[:-1]}", f"Basic {rig.token}", "Bearer é":
                assert status_of(rig, method, own, Authorization=wrong) == 401, (method, path)
    assert list(rig.sim.control_plane.channels) == ["video"]
    for path in "/", "/static/main.js":
        with rig.open("GET", path, Authorization=None) as response:
            assert response.status == 200 and rig.token.encode() not in response.read()
            assert "default-src 'none'" in response.headers["Content-Security-Policy"]


def test_foreign_hosts_and_origins_are_refused_even_with_the_token(shared_rig):
    rig, own = shared_rig, f"127.0.0.1:{shared_rig.port}"
    for path in "/", "/api/v1/status":
        for host in (
            "other.example",
            "localhost.other.example",
            f"other.example@{own}",
            "192.0.2.1",
            "[",
            "a/b",
        ):
            assert status_of(rig, "GET", path, Host=host) == 403, host
        for origin in "http://other.example", "null", "http://127.0.0.1:1", f"http://{own}.other.example":
            assert status_of(rig, "GET", path, Origin=origin) == 403, origin
        for host in own, "localhost:9000", "[::1]:9000":
            assert status_of(rig, "GET", path, Host=host, Origin=f"http://{host}") == 200


def test_no_route_reads_a_path_or_runs_a_command(rig, tmp_path):
    (program := tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    for path in "/static/../app.py", "/static/..%2Fapp.py", "/static/%2E%2E", f"/static/{program}":
        assert status_of(rig, "GET", path) == 404
    for protocol in str(program), f"{program}:Mine", "mine.py", [str(program)]:
        for method, path in ("POST", "/channels"), ("PATCH", "/channels/video"), ("PUT", "/channels/video"):
            status, answer = rig.call(method, path, AUDIO | {"protocol": protocol})
            assert status == 400 and answer["error"].startswith("protocol: unknown protocol")
    assert not (tmp_path / "ran").exists()
    for path in "/api/v1/lab/exec", "/internal/feed":
        assert status_of(rig, "POST", path, {}) == 404
    assert rig.call("GET", "/member")[1]["error"].startswith("there is no route /api/v1/member;")
    kinds = get_args(get_type_hints(LabRequest)["kind"])
    assert set(kinds) == {"member", "links", "switch", "restart", "put", "delete", "filter", "speed"}


def test_bodies_have_a_size_limit(rig):
    assert status_of(rig, "PATCH", "/api/v1/channels/video", b"{}".ljust(MAX_BODY)) == 200
    # Refused on the headers alone: no body follows them.
    for size in MAX_BODY + 1, 10**12:
        assert status_of(rig, "POST", "/api/v1/channels", **{"Content-Length": str(size)}) == 413
    assert status_of(rig, "POST", "/api/v1/channels", **{"Transfer-Encoding": "chunked"}) == 411


def test_stalled_and_vanished_browsers_hold_nothing_up(rig):
    stream = (
        f"GET /api/v1/events?after=0 HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {rig.token}\r\n\r\n"
    )
    stalled = []
    for request in [stream, "GET / HTTP/1.1\r\nHo"] * 4:
        stalled.append(browser := socket.socket())
        browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        browser.connect(("127.0.0.1", rig.port))
        browser.sendall(request.encode())
    stalled.pop(0).close()
    for up in [False, True] * 10 + [False]:
        rig.set_link("a", "m", up)
    eventually(lambda: rig.get("/members")[1]["path"] == ["s", "b", "m"])
    started, asked = time.monotonic(), rig.asked
    for _ in range(100):
        rig.get("/trees")
    # Feeds and overviews, by the clock and not by the request.
    assert rig.asked - asked <= 10 + 30 * (time.monotonic() - started)
    for browser in stalled:
        browser.close()


def test_a_listener_that_falls_behind_is_told_and_nothing_piles_up():
    event_stream = EventStream(0)
    for _ in range(KEPT + 7):
        event_stream.note("topology", 0, "news")
    (line,), place = event_stream.lines_after(2, 100)
    assert "event: lost" in line and "5 events" in line
    lines, place = event_stream.lines_after(place, 2 * KEPT)
    assert (len(lines), place) == (KEPT, KEPT + 7) and lines[0].startswith("id: 8\n")


def test_the_token_is_not_taken_from_or_given_to_another_user(shared_rig, monkeypatch):
    assert locator.address_at(shared_rig.port, 60) == shared_rig.address
    stranger = type("Credentials", (), {"size": 12, "unpack": lambda _: (1, os.geteuid() + 4321, 1)})
    monkeypatch.setattr(locator, "_CREDENTIALS", stranger)
    with pytest.raises(MachineError, match="another user's"):
        locator.address_at(shared_rig.port, 60)
    ours, theirs = socket.socketpair()
    with theirs:
        locator.tell(ours, "the address")
        assert theirs.recv(100) == b""
