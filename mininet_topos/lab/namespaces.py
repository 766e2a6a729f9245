"""Private network, process and mount namespaces.

The lab runs as process 1 of its own PID namespace. When it ends, for any reason, the kernel ends every other
process in there, and their interfaces and files go with them. No packet has a way out to the machine.
"""

import ctypes
import os
import resource
import select
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from qoscast.controller.model.errors import MachineError

_libc = ctypes.CDLL(None, use_errno=True)
_NEW_MOUNT, _NEW_PID, _NEW_NET = 0x20000, 0x20000000, 0x40000000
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


def run_isolated(main: Callable[[], int]) -> int:
    """Run `main` in new PID and network namespaces, and return its exit status."""
    with suppress(OSError):
        # sudo cannot pass on a SIGKILL.
        if Path(f"/proc/{os.getppid()}/comm").read_text().strip() == "sudo":
            _libc.prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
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
            _libc.prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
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


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Sockets and devices made in this block belong to that process's network namespace."""
    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/ns/net") as away:
        try:
            _check(_libc.setns(away.fileno(), _NEW_NET), "enter a network namespace")
            yield
        finally:
            _check(_libc.setns(home.fileno(), _NEW_NET), "leave a network namespace")
