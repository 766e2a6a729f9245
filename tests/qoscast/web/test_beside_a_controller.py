from qoscast.client.connection import Client
from tests.lab.driver import eventually, processes
from tests.standalone import Controller


def test_it_serves_a_controller_without_switches_and_ends_with_it(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(temporary := tmp_path_factory.mktemp("t")))
    controller = Controller(tmp_path, "--listen", "127.0.0.1:0", "--dashboard-listen", "0")
    try:
        address = controller.says(r"Dashboard: (\S+)\n")[1]
        eventually(lambda: Client(address).get("/status")["controller"] == "up")
        status = Client(address).get("/status")
        assert (status["mode"], status["switches"]) == ("controller", 0)
        assert Client(address).get("/topology")["switches"] == []
        assert list(temporary.iterdir())
        parent = f"PPid:\t{controller.process.pid}\n"
        (server,) = processes(lambda entry: parent in (entry / "status").read_text())
    finally:
        controller.kill()
    eventually(lambda: not processes(lambda entry: entry.name == str(server)))
    assert not list(temporary.iterdir())
