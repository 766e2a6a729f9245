import socket
from urllib.parse import urlsplit

from qoscast.web.client import Client
from tests.lab.driver import eventually
from tests.standalone import Controller


def is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def test_it_serves_a_controller_without_switches_and_ends_with_it(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(temporary := tmp_path_factory.mktemp("t")))
    controller = Controller(tmp_path, "--listen", "127.0.0.1:0", "--dashboard-listen", "0")
    try:
        address = controller.says(r"Dashboard: (\S+)\n")[1]
        status = Client(address).get("/status")
        assert (status["mode"], status["controller"], status["switches"]) == ("controller", "up", 0)
        assert Client(address).get("/topology")["switches"] == []
        assert list(temporary.iterdir())
    finally:
        controller.kill()
    eventually(lambda: is_free(urlsplit(address).port))
    assert not list(temporary.iterdir())
