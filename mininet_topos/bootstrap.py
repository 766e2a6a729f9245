"""First-time set-up: Debian packages and the checkout's `.venv/`.

This runs before anything is installed, on whichever Python sudo picked. So it uses the standard library
alone, in a form that Python 3.8 can read.
"""

from __future__ import annotations

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from qoscast.controller.model.errors import MachineError

PROGRAMS = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "ping": "iputils-ping",
    "iperf": "iperf",
    "nft": "nftables",
    "setpriv": "util-linux",
}
VIDEO_PROGRAMS = {"ffmpeg": "ffmpeg"}
"""Only a scenario with video needs these."""
ALLOCATOR, ALLOCATOR_PACKAGE = "libjemalloc.so.2", "libjemalloc2"
"""This memory allocator makes the switches quicker. The lab also runs without it."""
PYTHONS = ("python3.14", "python3.13", "python3.12", "python3.11")
LOCK_FILE = "constraints.txt"
"""This file pins every Python package to the version that was tested."""
GET_A_PYTHON = (
    "On Ubuntu 22.04: `sudo add-apt-repository ppa:deadsnakes/ppa && sudo apt install python3.12-venv`. "
    "Or install one elsewhere, as with `uv python install 3.12`, and run this command with its full path"
)
PACKAGES = ("apps", "controller", "mininet_topos", "qoscast")


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def require_root(command: list[str]) -> None:
    if not sys.platform.startswith("linux"):
        raise MachineError("the lab needs Linux; `qoscast sim`, `route` and `topo` work anywhere")
    if os.geteuid() != 0:
        raise MachineError(
            f"the lab needs root: run `sudo {shlex.join(command)}` "
            "(`qoscast sim`, `route` and `topo` need none)"
        )


def search_system_folders() -> None:
    """Adds the folders of the administrator's programs to PATH, which lacks them after a plain `su`."""
    folders = os.environ.get("PATH", "/usr/bin:/bin").split(os.pathsep)
    os.environ["PATH"] = os.pathsep.join(dict.fromkeys([*folders, "/usr/local/sbin", "/usr/sbin", "/sbin"]))


def ensure_programs(programs: dict[str, str]) -> None:
    """`programs` maps each command to its Debian package."""
    search_system_folders()
    missing = [program for program in programs if not shutil.which(program)]
    if missing:
        _install(sorted({programs[program] for program in missing}), ", ".join(missing), [ALLOCATOR_PACKAGE])
    still = [program for program in missing if not shutil.which(program)]
    if still:
        raise MachineError(f"still cannot find {', '.join(still)} on PATH after installing their packages")


def can_load(library: str) -> bool:
    """Tries to preload the library. If it is missing, the loader prints an error but does not fail."""
    environment = {**os.environ, "LD_PRELOAD": library}
    return not subprocess.run(["true"], env=environment, stderr=subprocess.PIPE).stderr


def _install(packages: list[str], missing: str, optional: Sequence[str] = ()) -> None:
    if not shutil.which("apt-get"):
        raise MachineError(
            f"missing: {missing}. Install what Debian calls {', '.join(packages)}, then run again"
        )
    say(f"Installing Debian packages, once: {', '.join([*packages, *optional])}")
    apt = ["apt-get", "-q", "-y", "-o", "DPkg::Lock::Timeout=300"]
    # One broken third-party source makes `update` fail, yet need not stop the install.
    _succeeds([*apt, "update"])
    on_offer = [name for name in optional if _succeeds(["apt-cache", "show", name])]
    _run([*apt, "install", "--no-install-recommends", *packages, *on_offer], "installing Debian packages")


def ensure_environment(checkout: Path, extra: str = "") -> Path:
    """Make `.venv/` current, and return its Python."""
    import fcntl  # Not on Windows, where the commands that need no lab still import this module.

    venv, project = checkout / ".venv", checkout / "pyproject.toml"
    python, stamp = venv / "bin" / "python", venv / f"qoscast-ready{'-' + extra if extra else ''}"
    lock_file = checkout / LOCK_FILE
    wanted = hashlib.sha256(project.read_bytes() + lock_file.read_bytes() + os.fsencode(checkout)).hexdigest()
    with project.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Two labs may start at once.
        if (
            stamp.is_file()
            and stamp.read_text() == wanted
            and _succeeds([str(python), "-c", "import qoscast"])
        ):
            return python
        try:
            if not _succeeds([str(python), "-m", "pip", "--version"]):
                base = _base_python()
                say(f"Creating {venv} with {base}, once")
                _run([base, "-m", "venv", str(venv)], "creating .venv")
            if not _is_supported(str(python)):
                raise MachineError(
                    f"{venv} has Python {_version(str(python))}, and qoscast needs a final release of 3.11 "
                    "or later. Remove that folder and run again"
                )
            say(f"Installing qoscast and its Python packages into {venv}, once; this takes about a minute")
            target = f"{checkout}[{extra}]" if extra else str(checkout)
            # Unlike an option, these variables also reach the tools that pip fetches to build packages.
            pinned = {
                name: f"{os.environ.get(name, '')} {lock_file.as_uri()}"
                for name in ("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT")
            }
            command = [str(python), "-m", "pip", "install", "--quiet", "--editable", target]
            _run(command, "installing with pip", pinned)
            _succeeds([str(python), "-m", "compileall", "-q", *(str(checkout / name) for name in PACKAGES)])
            for each in (stamp, venv / "qoscast-ready"):
                each.write_text(wanted)
        finally:
            owner = checkout.stat()
            caches = [cache for name in PACKAGES for cache in (checkout / name).rglob("__pycache__")]
            for made in (venv, *caches):
                give_away(made, owner.st_uid, owner.st_gid)
    return python


def give_away(path: Path, uid: int, gid: int) -> None:
    if os.geteuid() != 0 or uid == 0 or not path.exists():
        return
    os.lchown(path, uid, gid)
    for folder, folders, files in os.walk(path):
        for name in folders + files:
            os.lchown(os.path.join(folder, name), uid, gid)


def _base_python() -> str:
    """Chooses the Python for `.venv/`. In order of preference: this one, another tested version on the PATH,
    an untested newer version, and one from apt."""
    found = [sys.executable] if sys.version_info < (3, 15) else []
    found += [*filter(None, map(shutil.which, PYTHONS)), sys.executable]
    python = next(filter(_is_supported, found), None)
    if python is None:
        return _python_from_apt(found)
    if not _succeeds([python, "-c", "import ensurepip"]):
        series = ".".join(_version(python).split(".")[:2])
        _install([f"python{series}-venv"], "Python's venv module")
    return python


def _python_from_apt(unfit: list[str]) -> str:
    _succeeds(["apt-get", "-q", "update"])
    versions = [_version(python) for python in unfit]
    for name in PYTHONS:
        with suppress(MachineError):
            policy = _run(["apt-cache", "policy", f"^{name}-venv$"], "asking apt", {"LC_ALL": "C"})
            # Ubuntu 22.04 offers 3.11.0~rc1.
            if offer := re.search(r"Candidate: (\d[\d.]*)(~?(?:rc|a|b)\d+)?", policy):
                if not offer[2]:
                    _install([f"{name}-venv"], name)
                    return name
                versions.append(offer[1] + offer[2].lstrip("~"))
    raise MachineError(
        "qoscast needs a final release of Python 3.11 to 3.14, not a release candidate, and this machine "
        f"offers only {', '.join(dict.fromkeys(versions))}. {GET_A_PYTHON}"
    )


def _is_supported(python: str) -> bool:
    check = "import sys; sys.exit(sys.version_info < (3, 11) or sys.version_info.releaselevel != 'final')"
    return _succeeds([python, "-c", check])


def _version(python: str) -> str:
    return _run([python, "-c", "import sys; print(sys.version.split()[0])"], "running Python").strip()


def _run(command: list[str], doing: str, variables: Mapping[str, str] | None = None) -> str:
    quiet = {"DEBIAN_FRONTEND": "noninteractive", "PYTHONDONTWRITEBYTECODE": "1", "PIP_NO_CACHE_DIR": "1"}
    try:
        result = subprocess.run(
            command,
            env={**os.environ, **quiet, **(variables or {})},
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        raise MachineError(f"{doing} failed: {error}") from None
    if result.returncode:
        ending = "\n".join(result.stdout.strip().splitlines()[-8:])
        raise MachineError(f"{doing} failed; fix the cause below and run again\n{ending}")
    return result.stdout


def _succeeds(command: list[str]) -> bool:
    try:
        _run(command, "a check")
    except MachineError:
        return False
    return True
