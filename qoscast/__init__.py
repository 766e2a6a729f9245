"""Delay-bounded multicast. The names in `__all__` are the public Python API; every module is internal."""

from typing import TYPE_CHECKING, Any

from controller.model.errors import InputError

if TYPE_CHECKING:
    from qoscast.api import MulticastTree, build_tree

__all__ = ["InputError", "MulticastTree", "build_tree"]


def __getattr__(name: str) -> Any:
    """On first use, so that the command line does not pay for networkx."""
    if name not in __all__:
        raise AttributeError(f"module 'qoscast' has no attribute {name!r}")
    from qoscast import api

    return getattr(api, name)
