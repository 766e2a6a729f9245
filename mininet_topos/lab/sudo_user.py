"""The user who typed `sudo`, and the `as_user` command that runs a program as that user."""

import os
import pwd
import shlex
from contextlib import suppress
from pathlib import Path

from qoscast.controller.model.errors import MachineError

AS_USER = "as_user"
_NO_USER = (
    f"{AS_USER} needs the user who typed sudo, but root started this lab. "
    "Start it with sudo from an ordinary account, or set SUDO_UID to the number of such an account"
)


def find_user() -> pwd.struct_passwd | None:
    with suppress(KeyError, ValueError, OverflowError):
        number = os.environ.get("SUDO_UID")
        user = pwd.getpwuid(int(number)) if number else pwd.getpwnam(os.environ["SUDO_USER"])
        return user if user.pw_uid else None
    return None


def require_user() -> pwd.struct_passwd:
    if user := find_user():
        return user
    raise MachineError(_why_no_user())


def as_user(user: pwd.struct_passwd, command: list[str]) -> list[str]:
    """Wraps a command so that it runs with the user's ids, groups and home. The display stays the lab's."""
    variables = {"HOME": user.pw_dir, "USER": user.pw_name, "LOGNAME": user.pw_name, "SHELL": user.pw_shell}
    if os.path.isdir(runtime := f"/run/user/{user.pw_uid}"):  # Players find the sound server there.
        variables["XDG_RUNTIME_DIR"] = runtime
    ids = [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--init-groups"]
    return ["setpriv", *ids, "env", *(f"{name}={value}" for name, value in variables.items()), *command]


def install_command(folder: Path) -> None:
    """Puts `as_user` on the PATH of every shell that the lab starts from now on."""
    if user := find_user():
        usage = f'[ $# -gt 0 ] || {{ echo "usage: {AS_USER} COMMAND [ARGUMENT...]" >&2; exit 2; }}'
        body = f'{usage}\nexec {shlex.join(as_user(user, []))} "$@"'
    else:
        body = f"echo {shlex.quote(_why_no_user())} >&2; exit 2"
    script = folder / AS_USER
    script.write_text(f"#!/bin/sh\n{body}\n")
    script.chmod(0o755)
    os.environ["PATH"] += f"{os.pathsep}{folder}"


def _why_no_user() -> str:
    name = "SUDO_UID" if os.environ.get("SUDO_UID") else "SUDO_USER"
    if (value := os.environ.get(name, "")) in ("", "0", "root"):
        return _NO_USER
    return f"{AS_USER} needs the user who typed sudo, but {name} is {value!r}, which is no account here"
