"""The real web process, in front of the controller's real routes. Only the switches are simulated."""

import json
import threading
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from flask import Flask
from werkzeug.serving import WSGIRequestHandler, make_server

from qoscast.apps.rpc.web_routes import create_web_routes
from qoscast.controller.sim.simulator import Simulator
from qoscast.web.launch import Dashboard
from tests.lab.driver import eventually


class Quiet(WSGIRequestHandler):
    def log(self, *arguments):
        pass


class Rig:
    def __init__(self, folder, network, channels):
        self.sim = Simulator(network, channels)
        self.sim.run_until(time.monotonic_ns())
        self.recovering, self.saves, self.asked = False, 0, 0
        self._lock = threading.RLock()
        self._place = folder / "api.sock"
        self.dashboard = Dashboard("0")
        self.address = self.dashboard.address
        self.port, self.token = urlsplit(self.address).port, self.address.partition("token=")[2]
        self.dashboard.start(self._place)
        self.start_controller()
        self.dashboard.wait_until_serving()

    # What the controller's routes need from their backend

    def now(self):
        return self.sim.now()

    def pause(self):
        pass

    def save(self):
        self.saves += 1

    def count_bytes(self, places):
        return []

    def start_controller(self):
        app, control_plane = Flask(__name__), self.sim.control_plane
        app.register_blueprint(create_web_routes(control_plane, self))
        control_plane.channel_watchers.append(self._on_channel)

        def locked(environ, start_response):
            with self._lock:
                self.asked += 1
                return list(app(environ, start_response))

        self._server = make_server(f"unix://{self._place}", 0, locked, request_handler=Quiet)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def _on_channel(self, channel, added):
        if added:
            self.sim.mfib.setdefault(channel.name, {})
            self.sim.members.setdefault(channel.name, set())
        else:
            self.sim.members[channel.name].clear()

    def stop_controller(self):
        self._server.shutdown()
        self._server.server_close()
        self._place.unlink(missing_ok=True)

    def replace_network(self, sim):
        """As a restart of the controller, into another world. Gives the one that it had."""
        self.stop_controller()
        before, self.sim = self.sim, sim
        sim.run_until(before.now())
        self.start_controller()
        self.catch_up()
        return before

    def close(self):
        self.dashboard.close()
        self.stop_controller()

    @contextmanager
    def acting(self, settle=True):
        """The agents then finish what they were given, and time moves on."""
        with self._lock:
            yield self.sim
            if settle:
                self.sim.settle()
                self.sim.run_until(self.sim.now() + 2 * 10**9)

    def settle(self):
        with self.acting():
            pass
        self.catch_up()

    def join(self, channel, host):
        with self.acting() as sim:
            sim.join(channel, sim.network.host(host).switch_port)

    def set_link(self, a, b, up):
        with self.acting() as sim:
            sim.set_link(next(link for link in sim.network.links if set(link.switches) == {a, b}), up)

    # As a client

    def open(self, method, path, body=None, **headers):
        """A header that is None is left out."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        headers = {"Authorization": f"Bearer {self.token}", "Connection": "close"} | headers
        body = json.dumps(body) if isinstance(body, dict | list) else body
        connection.request(method, path, body, {key: value for key, value in headers.items() if value})
        return connection.getresponse()

    def call(self, method, path, body=None, **headers):
        with self.open(method, f"/api/v1{path}", body, **headers) as response:
            return response.status, json.loads(response.read() or "null")

    def get(self, path):
        status, answer = self.call("GET", path)
        assert status == 200, answer
        return answer

    def catch_up(self):
        """A write reads the controller afresh, even one that is refused."""
        eventually(lambda: self.call("DELETE", "/channels/none")[0] == 404)
