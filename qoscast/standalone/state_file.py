"""Where the state is kept, and the lock that keeps it to one controller."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from qoscast.controller.model.errors import MachineError

SPARE_FOLDER = Path("/var/tmp")


def default_state_file(host: str, port: int) -> Path:
    """A user without a home of their own gets a folder in /var/tmp, which also outlasts a reboot."""
    home = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")) / "qoscast"
    name = f"controller-{host.replace(':', '_')}-{port}.json"
    for folder in home, SPARE_FOLDER / f"qoscast-{os.geteuid()}":
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) and (folder == home or folder.lstat().st_uid == os.geteuid()):
                return folder / name
    return home / name


@contextmanager
def claimed(state_file: Path) -> Iterator[None]:
    """Locks the state file against other controllers. The lock ends with the process, however that ends."""
    import fcntl

    with ExitStack() as stack:
        try:
            state_file.parent.mkdir(parents=True, exist_ok=True)
            if state_file.exists():
                if not state_file.is_file():
                    raise OSError(0, "it is not a regular file")
                state_file.open("rb").close()
            lock = stack.enter_context(state_file.with_name(f"{state_file.name}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            cause = "another controller is using it" if isinstance(error, BlockingIOError) else error.strerror
            raise MachineError(
                f"cannot keep the state in {state_file}: {cause}. Name a file with --state"
            ) from None
        yield
