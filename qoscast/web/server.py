"""The web process: `python -m qoscast.web.server`, with its settings as JSON on standard input."""

import json
import logging
import os
import shutil
import sys
import warnings
from pathlib import Path

MAX_CONNECTIONS = 512
STALLED_SECONDS = 30
NICENESS = 5


def main() -> None:
    settings = json.loads(sys.stdin.readline())
    os.environ["EVENTLET_NO_GREENDNS"] = "yes"
    warnings.simplefilter("ignore")
    import eventlet

    eventlet.monkey_patch()  # Before anything takes a socket or a lock from the standard library.
    import socket

    from eventlet import hubs, wsgi

    from qoscast.web import locator
    from qoscast.web.api.app import create_app
    from qoscast.web.collector.poller import Poller

    def end_with_parent() -> None:
        hubs.trampoline(sys.stdin.fileno(), read=True)
        if settings["folder"]:  # The controller may have been killed before it could tidy up.
            shutil.rmtree(settings["folder"], ignore_errors=True)
        os._exit(0)

    eventlet.spawn(end_with_parent)
    logging.basicConfig(format="dashboard: %(message)s")
    listener, *locators = (socket.socket(fileno=number) for number in settings["sockets"])
    poller = Poller(Path(settings["controller"]), settings["lab"] and Path(settings["lab"]))
    poller.start()
    app = create_app(poller, settings["token"], settings["names"])
    for each in locators:
        eventlet.spawn(locator.answer, each, settings["address"])
    print(flush=True)
    os.nice(NICENESS)  # On a busy machine, the switches and the controller come first.
    limits = {"max_size": MAX_CONNECTIONS, "socket_timeout": STALLED_SECONDS}
    wsgi.server(listener, app, log=logging.getLogger(__name__), log_output=False, debug=False, **limits)


if __name__ == "__main__":
    main()
