"""Makes os-ken run on eventlet. os-ken calls its event loop the hub, and picks it when first imported."""

import os
import warnings


def choose_hub() -> None:
    """Call this before anything imports os-ken."""
    os.environ["OSKEN_HUB_TYPE"] = "eventlet"
    os.environ["EVENTLET_NO_GREENDNS"] = "yes"
    warnings.simplefilter("ignore")
    import qoscast.apps.os_ken_internals  # noqa: F401  It imports os-ken's modules in an order that works.
