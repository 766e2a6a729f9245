"""Delay-bounded multicast. The names in `__all__` are the public Python API; every module is internal."""

import os
from typing import TYPE_CHECKING, Any

# In a clone, the subpackages `controller`, `apps` and `mininet_topos` are beside this folder, not in it.
if not os.path.isdir(os.path.join(__path__[0], "controller")):
    __path__.append(os.path.dirname(__path__[0]))

from qoscast.controller.model.errors import InputError, MachineError

if TYPE_CHECKING:
    from qoscast.api import MulticastTree, build_tree, emulate, simulate

__all__ = ["InputError", "MachineError", "MulticastTree", "build_tree", "emulate", "simulate"]


def __getattr__(name: str) -> Any:
    """Imports the API on first use, so that the command line does not wait for networkx."""
    if name not in __all__:
        raise AttributeError(f"module 'qoscast' has no attribute {name!r}")
    from qoscast import api

    return getattr(api, name)
