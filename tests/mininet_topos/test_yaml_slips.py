"""A slip in YAML is explained in plain words, at its own line."""

import pytest
import yaml

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.parsing.yaml_json import read_document

SLIPS = [
    ("seed: 1\nbfd:20ms\n\n# Note.\nevents: []\n", 2, "a space is missing after the colon; write bfd: 20ms"),
    ("seed:1\n\nevents: []\n", 1, "a space is missing after the colon; write seed: 1"),
    ("events: []\nseed:1", 2, "a space is missing after the colon"),
    ("events:\n  - at:1s\n    join: h2\n", 2, "a space is missing after the colon; write at: 1s"),
    ("events:\n  - at: 1s\n  -at: 2s\n", 3, "a space is missing after the dash"),
    ("events:\n  -at: 1s\n   join: h2\n", 2, "a space is missing after the dash"),
    ("seed: 1\nevents\n  - at: 1s\n", 2, "a colon is missing"),
    ("seed: 1\nbfd = 20ms\nevents: []\n", 2, "not an equals sign; write bfd: 20ms"),
    ("events:\n  - at: 1s\n   join: h2\n", 3, "indented wrongly"),
    ("events:\n  - at: 1s\n      join: h2\n", 3, "indented wrongly"),
    ("events:\n  - {at: 1s}\n - {at: 2s}\n", 3, "indented wrongly"),
    ("  seed: 1\nevents: []\n", 2, "indented wrongly"),
    ("events:\n\t- at: 1s\n", 2, "indent with spaces"),
    ("members: [h1, h2\nseed: 1\nbfd: 0\n", 1, "this [ is never closed"),
    ("links:\n  - {a: x, b: y\n  - {a: y, b: z}\n", 2, "this { is never closed"),
    ("seed: 1\nmembers: [h1,\n", 2, "never closed"),
    ("links:\n  - {a: x b: y}\n", 2, "a comma is missing"),
    ("members: [h1,, h2]\n", 1, "a comma too many"),
    ("members: [h1]]\n", 1, "this ] closes nothing"),
    ("name: 'tv\nseed: 1\n", 1, "a quotation mark is never closed"),
    ('name: "tv\nseed: 1\ngroup: "239.1.1.1"\n', 1, "a quotation mark is never closed"),
    ("command: echo done: yes\n", 1, "a value with a colon in it needs quotes"),
    ('topology: "C:\\Users\\net.gml"\n', 1, "use single quotes"),
    ("name: @home\n", 1, "needs quotes"),
    ("events: - at\n", 1, "starts on the line below"),
]


@pytest.mark.parametrize("with_libyaml", [True, False])
@pytest.mark.parametrize(("text", "line", "cause"), SLIPS)
def test_slips(write, monkeypatch, with_libyaml, text, line, cause):
    if not with_libyaml:
        monkeypatch.delattr(yaml, "CBaseLoader", raising=False)
    with pytest.raises(InputError) as error:
        read_document(write(text))
    assert f"file.yaml:{line}: " in str(error.value) and cause in str(error.value)
