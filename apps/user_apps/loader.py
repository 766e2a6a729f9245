"""Reads the app classes from a user's file, and says what is wrong with a file that cannot be used.

os-ken is imported only when a file is loaded, so a command may import this before it has chosen the hub.
"""

import ast
import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec, module_from_spec, spec_from_loader
from pathlib import Path
from types import ModuleType

from qoscast.controller.model.errors import InputError

PORTING = "os-ken is the successor of Ryu: write `os_ken` for `ryu`, and `OSKenApp` for `RyuApp`"


@contextmanager
def as_input_error(file: Path) -> Iterator[None]:
    """Turns an exception from the user's code into one message, which names the line of the file."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        cause = str(error)
        if isinstance(error, SyntaxError) and error.filename == str(file):
            lines, cause = [error.lineno], error.msg
        place = f"{file}, line {lines[-1]}" if lines and lines[-1] else file
        hint = f"; {PORTING}" if "'ryu'" in cause or "'RyuApp'" in cause else ""
        raise InputError(f"--app: {place}: {type(error).__name__}: {cause}{hint}") from None


def load_app_classes(file: Path) -> list[type]:
    """Runs the file, and returns the apps that it defines. A base class of another app is left out."""
    from os_ken.base.app_manager import OSKenApp
    from os_ken.ofproto.ofproto_v1_3 import OFP_VERSION

    if not file.is_file():
        raise InputError(f"--app: {file}: {'not a file' if file.exists() else 'no such file'}")
    with as_input_error(file):
        _refuse_ryu(file)
        module = _import(file)
        defined = [
            each
            for each in vars(module).values()
            if isinstance(each, type) and issubclass(each, OSKenApp) and each.__module__ == module.__name__
        ]
        apps = [each for each in defined if not any(each in other.__mro__[1:] for other in defined)]
        if not apps:
            raise InputError(f"--app: {file}: it defines no subclass of os_ken.base.app_manager.OSKenApp")
        for app in apps:
            versions = getattr(app, "OFP_VERSIONS", None)
            if versions is not None and OFP_VERSION not in versions:
                raise InputError(f"--app: {file}: {app.__name__}.OFP_VERSIONS must include OpenFlow 1.3")
    return apps


def _refuse_ryu(file: Path) -> None:
    """Reads the imports without running them, because Ryu itself may be installed."""
    for node in ast.walk(ast.parse(file.read_bytes(), str(file))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = [each.name for each in node.names] if isinstance(node, ast.Import) else [node.module]
            if any(name and name.partition(".")[0] == "ryu" for name in names):
                raise InputError(f"--app: {file}, line {node.lineno}: it imports ryu; {PORTING}")


def _import(file: Path) -> ModuleType:
    """The file may import the files beside it. They come last in the path, so none can hide a library."""
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    found = find_spec(file.stem) if file.stem.isidentifier() and file.stem != "__main__" else None
    if found and found.origin == str(file):
        return importlib.import_module(file.stem)  # Another app that imports it gets the same module.
    name = f"user_app_{len(sys.modules)}"
    loader = SourceFileLoader(name, str(file))
    spec = spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    loader.exec_module(module)
    return module
