"""Starts the controller's HTTP server."""

import logging
import os
import socket

from eventlet import wsgi
from os_ken.lib import hub

from qoscast.apps.rpc.lab_routes import Apps, ErrorCounter, create_api


def serve_http(apps: Apps, errors: ErrorCounter, api_socket: str) -> None:
    listener = hub.listen(f"{api_socket}.new", family=socket.AF_UNIX)
    log = logging.getLogger("apps.api")
    hub.spawn(wsgi.server, listener, create_api(apps, errors), log_output=False, log=log)
    os.rename(f"{api_socket}.new", api_socket)  # It appears only once it listens.
