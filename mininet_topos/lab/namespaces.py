"""Private network, process and mount namespaces.

The lab runs as process 1 of its own PID namespace. When it ends, for any reason, the kernel ends every other
process in there, and their interfaces and files go with them. No packet has a way out to the machine.
"""

import ctypes
import os
import resource
import select
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from qoscast.controller.model.errors import MachineError

_libc = ctypes.CDLL(None, use_errno=True)
_NEW_MOUNT, _NEW_UTS, _NEW_PID, _NEW_NET = 0x20000, 0x4000000, 0x20000000, 0x40000000
_BIND = 0x1000
_RECURSIVE_PRIVATE = 0x4000 | 0x40000
_SET_PARENT_DEATH_SIGNAL = 1
_FROM_TERMINAL = 0x80
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


class Terminated(BaseException):
    """Raised on SIGTERM and SIGHUP. The Mininet prompt swallows KeyboardInterrupt, but not this."""


def _check(result: int, doing: str) -> None:
    if result != 0:
        raise MachineError(
            f"cannot {doing}: {os.strerror(ctypes.get_errno())}. In a container, the lab needs --privileged"
        )


def end_with_parent() -> None:
    """Has the kernel kill this process when the thread that started it ends."""
    _libc.prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def run_isolated(main: Callable[[], int]) -> int:
    """Run `main` in new PID and network namespaces, and return its exit status."""
    with suppress(OSError):
        # sudo cannot pass on a SIGKILL.
        if Path(f"/proc/{os.getppid()}/comm").read_text().strip() == "sudo":
            end_with_parent()
    _check(_libc.unshare(_NEW_PID | _NEW_NET), "make private namespaces")
    sys.stdout.flush()
    watched = {signal.SIGCHLD, *_STOP_SIGNALS}
    signal.pthread_sigmask(signal.SIG_BLOCK, watched)
    lifeline, held_by_parent = os.pipe()
    child = os.fork()
    if child == 0:
        status = 1
        try:
            os.close(held_by_parent)
            end_with_parent()
            if not select.select([lifeline], [], [], 0)[0]:
                _handle_stop_signals()
                signal.pthread_sigmask(signal.SIG_UNBLOCK, watched)
                status = main()
        except (KeyboardInterrupt, Terminated):
            status = 130
        except BaseException:
            traceback.print_exc()
        finally:
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(status)
    while True:
        info = signal.sigwaitinfo(watched)
        if info.si_signo != signal.SIGCHLD:
            if info.si_code != _FROM_TERMINAL:  # The terminal signals the child too.
                os.kill(child, info.si_signo)
        elif (ended := os.waitpid(child, os.WNOHANG))[0]:
            code = os.waitstatus_to_exitcode(ended[1])
            return code if code >= 0 else 128 - code


def _handle_stop_signals() -> None:
    last = -1.0

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal last
        # A signal to the whole process group arrives twice: directly, and through the parent.
        if time.monotonic() - last > 0.3:
            last = time.monotonic()
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated

    for number in _STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, stop)


def set_up_mounts() -> Path:
    """Give process 1 its own /proc and a scratch folder that only it and its children see."""
    _check(_libc.unshare(_NEW_MOUNT), "make a mount namespace")
    _check(_libc.mount(b"none", b"/", None, _RECURSIVE_PRIVATE, None), "make mounts private")
    _check(_libc.mount(b"proc", b"/proc", b"proc", 0, None), "mount /proc")
    # Over a folder that exists and holds no user's files, so that nothing is created on the machine.
    level = Path("/run/lock" if Path("/run/lock").is_dir() else "/dev/shm")
    _check(_libc.mount(b"tmpfs", bytes(level), b"tmpfs", 0, None), "mount a scratch folder")
    scratch = level / "qoscast"
    scratch.mkdir(mode=0o700)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65536), most_files))
    return scratch


def make_shared_folder(scratch: Path) -> Path:
    """Makes a folder beside the scratch folder that also programs without root can read."""
    shared = scratch.with_name("qoscast-shared")
    shared.mkdir()
    shared.chmod(0o755)
    return shared


def replace_file(path: Path, text: str, scratch: Path) -> None:
    """Gives a file another content in the lab's mount namespace. The machine's file stays as it is."""
    copy = scratch / path.name
    copy.write_text(text)
    copy.chmod(0o644)
    _check(_libc.mount(bytes(copy), bytes(path), None, _BIND, None), f"mount the lab's own {path}")


def hide_folder(path: Path) -> None:
    """Makes a folder look empty in the lab's mount namespace."""
    _check(_libc.mount(b"tmpfs", bytes(path), b"tmpfs", 0, None), f"hide {path}")


def network_of(pid: int) -> AbstractContextManager[None]:
    """Sockets and devices made in this block belong to that process's network namespace."""
    return network_at(f"/proc/{pid}/ns/net")


def network_at(path: str) -> AbstractContextManager[None]:
    """Like `network_of`, for the network namespace that this file stands for."""
    return _entered("net", path)


def host_name_of(pid: int) -> AbstractContextManager[None]:
    """Processes started in this block share that process's UTS namespace, and so its host name."""
    return _entered("uts", f"/proc/{pid}/ns/uts")


@contextmanager
def own_host_name(name: str | None = None) -> Iterator[None]:
    """Processes started in this block get a new UTS namespace, with this host name or else the machine's."""
    with _returning("uts"):
        _check(_libc.unshare(_NEW_UTS), "make a UTS namespace")
        if name:
            socket.sethostname(name)
        yield


class Process(NamedTuple):
    """A running process of the lab."""

    pid: int
    parent: int
    name: str


def processes_with_own_host_name() -> list[Process]:
    """Lists the lab's processes that are in another UTS namespace than the lab itself."""
    if os.readlink("/proc/self") != "1":  # Then /proc would list the machine's containers.
        raise MachineError("the lab is not process 1 of its own namespace")
    own, found = os.readlink("/proc/thread-self/ns/uts"), []
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):  # The process has ended.
            if os.readlink(f"/proc/{pid}/ns/uts") != own:
                status = Path(f"/proc/{pid}/stat").read_text(errors="replace")
                name, _, fields = status.partition("(")[2].rpartition(")")
                found.append(Process(int(pid), int(fields.split()[1]), name))
    return found


@contextmanager
def _entered(kind: str, path: str) -> Iterator[None]:
    with open(path) as away, _returning(kind):
        _check(_libc.setns(away.fileno(), 0), f"enter a {kind} namespace")
        yield


@contextmanager
def _returning(kind: str) -> Iterator[None]:
    """Puts this thread back into its present namespace of that kind when the block ends."""
    with open(f"/proc/thread-self/ns/{kind}") as home:
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), 0), f"leave a {kind} namespace")
