"""One test for each assumption of apps/os_ken_internals.py. A failure names what an upgrade changed."""

import re
import socket
import struct
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from eventlet import Timeout, sleep, spawn
from eventlet.greenio import GreenSocket
from os_ken.base.app_manager import SERVICE_BRICKS, AppManager, OSKenApp
from os_ken.controller import dpset, ofp_event
from os_ken.controller.event import EventBase
from os_ken.controller.handler import set_ev_cls
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.lib import hub

from qoscast.apps import os_ken_internals as internals


@pytest.fixture
def pair():
    ours, theirs = socket.socketpair()
    with Timeout(60), closing(GreenSocket(ours)) as green, closing(theirs):
        yield green, theirs


@pytest.fixture
def manager(monkeypatch):
    """A manager with no apps, whose threads are green as the controller's are."""
    monkeypatch.setattr(AppManager, "_instance", None)
    monkeypatch.setattr(hub, "spawn", spawn)
    yield AppManager.get_instance()
    SERVICE_BRICKS.clear()


def test_a_green_socket_keeps_a_non_blocking_socket_in_fd(pair):
    with pytest.raises(BlockingIOError):
        internals.plain_socket(pair[0]).recv(1)


def test_trampoline_waits_until_a_descriptor_is_readable(pair):
    waiter = spawn(internals.wait_readable, internals.plain_socket(pair[0]))
    sleep(0)
    assert not waiter.dead
    pair[1].send(b"x")
    waiter.wait()


def test_trampoline_raises_our_exception_while_a_descriptor_stays_full(pair):
    plain = internals.plain_socket(pair[0])
    internals.wait_writable(plain, 60)
    plain.send(bytes(10**7))
    with pytest.raises(TimeoutError):
        internals.wait_writable(plain, 0.001)


def test_the_hub_makes_a_scheduled_call_at_its_next_turn():
    internals.call_soon(action := Mock())
    assert not action.called
    sleep(0)
    assert action.called


def test_os_ken_can_be_put_on_eventlet_and_time_sleep_made_green():
    script = """
from qoscast.apps.hub_choice import choose_hub
choose_hub()
import time, os_ken.lib.hub as hub, qoscast.apps.os_ken_internals as internals
internals.make_sleep_cooperative()
hub.spawn(print, hub.HUB_TYPE)
time.sleep(0.001)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "eventlet\n"


def test_a_datapath_needs_six_socket_methods_and_takes_whole_messages_from_recv(manager, monkeypatch):
    monkeypatch.setattr(hub, "spawn", Mock())  # Only the reading runs.
    stand_in = Mock(["setsockopt", "settimeout", "recv", "sendall", "shutdown", "close"])
    stand_in.recv.side_effect = [struct.pack("!BBHI", 4, 2, 12, 7) + b"ping", b""]
    SERVICE_BRICKS[ofp_event.NAME] = brick = Mock(**{"get_handlers.return_value": []})
    datapath = internals.new_datapath(stand_in, ("", 0))
    datapath.serve()
    assert brick.send_event_to_observers.call_args.args[0].msg.data == b"ping"
    internals.send_unqueued(datapath, b"rule")
    stand_in.sendall.assert_called_with(b"rule")


def test_a_datapath_counts_its_transaction_ids_in_xid():
    assert internals.new_datapath(Mock(), ("", 0)).set_xid(Mock()) == 1


def test_a_datapath_gives_up_on_a_switch_by_its_list_of_unreplied_echo_requests(monkeypatch):
    datapath, pauses = internals.new_datapath(Mock(), ("", 0)), []
    datapath.max_unreplied_echo_requests = 1

    def pause(seconds):
        pauses.append(seconds)
        if len(pauses) <= 3:
            internals.note_alive(datapath)

    monkeypatch.setattr(hub, "sleep", pause)
    datapath._echo_request_loop()
    assert len(pauses) == 3 + 2


def test_the_handshake_logs_the_word_version_for_a_switch_that_is_too_old(monkeypatch):
    handler = OFPHandler()
    monkeypatch.setattr(handler.logger, "filters", [])
    internals.on_version_mismatch(action := Mock())
    hello = SimpleNamespace(version=1, datapath=Mock(supported_ofp_version={4}))
    handler.hello_handler(SimpleNamespace(msg=hello))
    action.assert_called_once()


def test_events_wait_in_the_events_queue_of_a_service_brick(manager):
    app = manager.instantiate(OSKenApp)
    assert internals.is_name_taken("OSKenApp") and not internals.has_queued_events()
    app.send_event(app.name, EventBase())
    assert internals.has_queued_events()


def test_an_events_handlers_are_found_through_its_observers(manager):
    app, sender = manager.instantiate(OSKenApp), OSKenApp()
    app.register_handler(EventBase, print)
    sender.register_observer(EventBase, app.name)
    assert list(internals.handlers_of(sender, EventBase())) == [(app.name, print)]


def test_every_event_passes_send_event_and_the_queue_and_its_semaphore_can_be_replaced(manager):
    app, order = manager.instantiate(OSKenApp), []
    app.register_handler(int, order.append)
    internals.isolate(app, 200, lambda event, waiting: event + 1 if waiting < 200 else None)
    with Timeout(60):
        for number in range(300):
            app.send_event(app.name, number)
        assert not internals.has_queued_events()
        internals.start_apps()
        while 200 not in order:
            order.append("ours")
            sleep(0)
    assert [each for each in order if each != "ours"] == list(range(1, 201))
    assert order.count("ours") >= 200, "other threads get a turn between its events"


def test_the_module_of_an_event_names_the_app_that_sends_it(manager):
    class Listener(OSKenApp):
        @set_ev_cls([dpset.EventDP, ofp_event.EventOFPPacketIn])
        def on_event(self, event): ...

    Listener.__module__ = "builtins"
    assert internals.required_apps(Listener) == [dpset.DPSet]


def test_the_handshake_app_runs_without_its_own_listener(manager, monkeypatch):
    handler = manager.instantiate(OFPHandler)
    monkeypatch.setattr(hub, "spawn", spawned := Mock())
    internals.start_apps()
    assert handler.controller is None and spawned.call_count == 1


def test_no_other_app_module_uses_these_internals():
    names = r"SERVICE_BRICKS|\bhubs\b|monkey_patch|\.fd\b|_send_event|_events_sem|unreplied_echo_requests\."
    files = (Path(__file__).parents[2] / "apps").rglob("*.py")
    assert [file.name for file in files if re.search(names, file.read_text())] == ["os_ken_internals.py"]
