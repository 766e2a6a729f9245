"""Folders and files for results. The lab runs as root, and what it leaves must belong to the user."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from qoscast.controller.model.errors import InputError

DEFAULT_FOLDER = Path("qoscast-reports")


def prepare_folder(folder: Path, *names: str) -> None:
    """Makes and checks the folder before the run, so that results cannot be lost to a bad path."""
    try:
        for each in [*reversed(folder.parents), folder]:
            if not each.is_dir():
                each.mkdir()
                give_to_user(each)
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    check_writable(folder, *names)


def check_writable(folder: Path, *names: str) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"{folder / name} is a folder")
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None


def fresh_folder(label: str) -> Path:
    """Makes a folder that no other run has, among the temporary files if nothing can be written here."""
    stem = f"{label}-{time.strftime('%Y%m%d-%H%M%S')}"
    with suppress(InputError, OSError):
        prepare_folder(DEFAULT_FOLDER)
        for number in count(1):
            folder = DEFAULT_FOLDER / (stem if number == 1 else f"{stem}-{number}")
            with suppress(FileExistsError):
                folder.mkdir()
                give_to_user(folder)
                return folder.absolute()
    try:
        folder = Path(tempfile.mkdtemp(prefix=f"qoscast-{stem}-"))
    except OSError as error:
        raise InputError(
            f"found no folder for the report ({error.strerror}); name one with --report"
        ) from None
    give_to_user(folder)
    return folder


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Writes a file that replaces an older one only if the block succeeds. It never follows a symlink."""
    draft = None
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".qoscast-")
        with open(descriptor, "wb") as file:
            if hasattr(os, "fchmod"):  # Windows has it only from Python 3.13.
                os.fchmod(descriptor, 0o644)
            give_to_user(Path(draft))
            yield file
        os.replace(draft, path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if draft:
            Path(draft).unlink(missing_ok=True)


def give_to_user(path: Path) -> None:
    """The new owner is whoever ran sudo or, in a root shell, the owner of the parent folder."""
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        with suppress(OSError, ValueError):  # Some file systems have no owners.
            folder = path.parent.stat()
            owner = folder.st_uid, folder.st_gid
            if int(os.environ.get("SUDO_UID", 0)):
                owner = int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1))
            os.chown(path, *owner, follow_symlinks=False)
