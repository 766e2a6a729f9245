from pathlib import Path

import pytest

from qoscast.apps.restart.store import VERSION, Store, StoredState
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host

STATE = StoredState(VERSION, {"video": [("s2", 1)]}, [("video", ("s1", 1))], [(("s1", 2), 5000)])


def test_a_first_start_and_a_restart(tmp_path):
    assert Store(tmp_path / "state.json").load() is None
    Store(tmp_path / "state.json").save(STATE)
    assert Store(tmp_path / "state.json").load() == STATE


def test_version_one_still_opens():
    assert Store(Path(__file__).parents[1] / "formats" / "v1" / "state.json").load() == STATE


def test_a_write_that_dies_leaves_the_last_state(tmp_path, monkeypatch):
    store = Store(tmp_path / "state.json")
    store.save(STATE)
    monkeypatch.setattr("os.fsync", lambda descriptor: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        store.save(StoredState(VERSION))
    assert store.load() == STATE


@pytest.mark.parametrize(
    ("content", "message"),
    [(b'{"version": 1, "mem', "is damaged"), (b"\xff\0", "is damaged"), (b'{"version": 9}', "has version 9")],
)
def test_an_unusable_file_is_named_and_kept(write, caplog, content, message):
    path = write(content, "state.json")
    assert Store(path).load() == StoredState(VERSION)
    assert message in caplog.text and path.with_name("state.json.kept-1").read_bytes() == content


def test_channels_made_while_running_come_back_beside_the_configured(tmp_path):
    def channel(name, group, bound=50):
        return Channel(name, group, Host("h1", "s1", 1, 1, "192.168.7.1"), bound)

    made = [channel("made", "239.0.0.4"), channel("changed", "239.0.0.3", 9), channel("rival", "239.0.0.1")]
    Store(tmp_path / "state.json").save(StoredState(VERSION, channels=made, deleted=["gone", "changed"]))
    configured = [channel("new", "239.0.0.1"), channel("gone", "239.0.0.2"), channel("changed", "239.0.0.3")]
    assert Store(tmp_path / "state.json").load().channels_with(configured) == [configured[0], *made[:2]]
