"""Everything that the controller takes from os-ken and eventlet beyond their documented interfaces.

An upgrade of either library can break any of it. tests/apps/test_os_ken_internals.py has one test for each
assumption that is made here, so the name of the test that fails says what has changed.
"""

import logging
import socket
from collections.abc import Callable, Iterator
from typing import Any

import eventlet
from eventlet import hubs
from eventlet.queue import LightQueue
from eventlet.semaphore import BoundedSemaphore
from os_ken.base.app_manager import SERVICE_BRICKS, AppManager, OSKenApp
from os_ken.controller.controller import Datapath
from os_ken.controller.handler import get_dependent_services
from os_ken.controller.ofp_handler import OFPHandler

# Sockets and the event loop


def plain_socket(green: Any) -> socket.socket:
    """Returns the non-blocking socket inside a green socket."""
    plain: socket.socket = green.fd
    return plain


def wait_readable(plain: socket.socket) -> None:
    hubs.trampoline(plain.fileno(), read=True)


def wait_writable(plain: socket.socket, seconds: float) -> None:
    """Raises TimeoutError if the socket is still full after that time."""
    hubs.trampoline(plain.fileno(), write=True, timeout=seconds, timeout_exc=TimeoutError)


def call_soon(action: Callable[[], None]) -> None:
    """Calls the action from the event loop, without the cost of a green thread. It must not block."""
    hubs.get_hub().schedule_call_global(0, action)


def make_sleep_cooperative() -> None:
    """Makes `time.sleep` let other green threads run, as it does under Ryu's own launcher."""
    eventlet.monkey_patch(time=True)


# Connections to switches


def new_datapath(switch_socket: Any, address: tuple[str, int]) -> Any:
    """Makes os-ken's side of a connection, on an object that stands in for its socket.

    os-ken calls `setsockopt`, `settimeout`, `recv`, `sendall`, `shutdown` and `close` on that object, and
    accepts more bytes from `recv` than it has asked for.
    """
    datapath = Datapath(switch_socket, address)
    datapath.xid = 0  # os-ken starts at a random transaction id, which could be in another sender's range.
    return datapath


def send_unqueued(datapath: Any, data: bytes) -> None:
    """Writes to a switch without os-ken's send queue, which blocks its caller when it is full."""
    datapath.socket.sendall(data)


def note_alive(datapath: Any) -> None:
    """Makes os-ken treat all its echo requests to a switch as answered."""
    datapath.unreplied_echo_requests.clear()


def on_version_mismatch(action: Callable[[], None]) -> None:
    """Calls the action, in place of os-ken's own log message, when a switch does not speak our version."""

    def keep(record: logging.LogRecord) -> bool:
        if "version" not in record.getMessage():
            return True
        action()
        return False

    logging.getLogger(OFPHandler.__name__).addFilter(keep)


# Apps and their event queues


class _YieldingQueue(LightQueue):
    """The event queue of an isolated app. Other green threads get a turn before each of its events."""

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        eventlet.sleep(0)
        return super().get(block, timeout)


def isolate(app: OSKenApp, capacity: int, admit: Callable[[Any, int], Any]) -> None:
    """Passes each event for an app through `admit`, in the sender's thread. Call it before the app starts.

    `admit` gets the event and the number of events that are waiting. It returns the event to queue, or None
    to drop it. It must return None once `capacity` events are waiting, or the sender would block.
    """
    app.events, app._events_sem = _YieldingQueue(capacity), BoundedSemaphore(capacity)
    enqueue = app._send_event

    def send_event(event: Any, state: str | None) -> None:
        if (admitted := admit(event, app.events.qsize())) is not None:
            enqueue(admitted, state)

    app._send_event = send_event


def _is_isolated(app: OSKenApp) -> bool:
    return isinstance(app.events, _YieldingQueue)


def has_queued_events() -> bool:
    """Whether an event is waiting for any app that is not isolated."""
    return any(app.events.qsize() and not _is_isolated(app) for app in SERVICE_BRICKS.values())


def handlers_of(sender: OSKenApp, event: Any) -> Iterator[tuple[str, Callable[[Any], None]]]:
    """Yields the handlers that would get an event from this sender, each with the name of its app."""
    for name in sender.get_observers(event, None):
        for handler in SERVICE_BRICKS[name].get_handlers(event):
            yield name, handler


def is_name_taken(name: str) -> bool:
    return name in SERVICE_BRICKS


def required_apps(app_class: type) -> list[type]:
    """Returns the apps that send the events which this one handles. OFPHandler is left out."""
    found = map(AppManager.get_instance().load_app, sorted(get_dependent_services(app_class)))
    return [each for each in found if each not in (None, OFPHandler, app_class)]


def start_apps() -> None:
    for app in AppManager.get_instance().applications.values():
        if isinstance(app, OFPHandler):
            OSKenApp.start(app)  # Its own start() would listen on every address, on two TCP ports.
        elif _is_isolated(app):
            eventlet.spawn(app.start)  # It may raise, or never return.
        else:
            app.start()
