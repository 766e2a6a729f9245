"""An option that is given twice never loses a value in silence."""

import json

from qoscast.commands import client

TREE = "waxman:nodes=8", "--delay-bound", "90ms", "--json"


def test_lists_add_up(qoscast):
    repeated = qoscast(
        "route", *TREE, *["--source", "s1", "--source", "s2", "--members", "s3", "--members", "s4,s5"]
    )
    assert repeated.stdout == qoscast("route", *TREE, "--source", "s1,s2", "--members", "s3,s4,s5").stdout
    assert repeated.exit_code == 0 and not repeated.stderr
    table = qoscast(
        "compare", *TREE, *["--source", "s1", "--members", "s3", "--protocols", "spt", "--protocols", "acsp"]
    )
    assert [row["protocol"] for row in json.loads(table.stdout)["protocols"]] == ["spt", "acsp"]


def test_of_single_values_the_last_counts_and_that_is_said(qoscast):
    result = qoscast("route", *TREE, *["--source", "s1", "--members", "s3", "--delay-bound=80ms", "--json"])
    assert result.stderr == "Note: --delay-bound is given more than once; only the last, '80ms', counts\n"
    assert result.exit_code == 0


def test_a_channels_options(qoscast, monkeypatch):
    sent = []
    monkeypatch.setattr(client, "_present", lambda *_: None)
    monkeypatch.setattr(client, "_client", lambda url: Recorder(sent))
    words = "--members h2 --members h3 --set members=h4 --rate 1 --rate 2 --set quorum=1 --set quorum=2"
    result = qoscast("channel", "change", "tv", *words.split())
    assert sent == [{"members": ["h2", "h3", "h4"], "rate": "2", "quorum": "2"}]
    assert "--rate is given more than once" in result.stderr and "quorum is given more" in result.stderr


class Recorder:
    """Stands for the connection to a running lab."""

    def __init__(self, sent):
        self.call = lambda method, path, body: sent.append(body)
