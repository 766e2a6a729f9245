"""Each output spells out the abbreviations that it uses, and does so once."""

import re

import pytest

from qoscast.cli import main
from qoscast.controller.protocols.registry import CENTRAL, PROTOCOLS
from qoscast.terminal import Terminal
from qoscast.terms import ABBREVIATIONS, WORDS, protocol_terms, term_lines


def explained(output):
    return re.findall(r"^ +(\S[^=\n]*) = ", output, re.MULTILINE)


@pytest.mark.parametrize("name", [*PROTOCOLS, *CENTRAL])
def test_every_built_in_protocol_is_explained(name):
    assert name in map(str.lower, protocol_terms([name]))


def test_a_run_and_its_report_explain_their_terms_once(qoscast, examples, tmp_path):
    output = qoscast("sim", examples / "failover.yaml", "--report", tmp_path).output
    page, names = (tmp_path / "report.html").read_text(), explained(output)
    assert len(names) == len(set(names)) and "DCMR" not in names
    for term in "ACSP", "DCSP", "dups", "p99", "ms", "hitless":
        assert term in names and page.count(f"<li><b>{term}</b>: ") == 1


def test_a_topology_inside_the_scenario_is_called_its_own(qoscast, tmp_path):
    (tmp_path / "s.yaml").write_text("topology: {links: [{a: s1, b: s2, delay: 1ms}]}\nduration: 1s\n")
    output = qoscast("sim", tmp_path / "s.yaml", "--report", tmp_path).output
    assert "on its own topology" in output and "on its own topology" in (tmp_path / "report.html").read_text()


def test_an_abbreviation_is_spelled_out_below_its_first_use(capsys):
    terminal = Terminal()
    for text in "no BFDs here", "BFD is off", "BFD is on":
        terminal.say(text)
    key = term_lines({"BFD": ABBREVIATIONS["BFD"]})[0]
    assert capsys.readouterr().out == f"no BFDs here\nBFD is off\n{key}\nBFD is on\n"


def test_explanations_fit_80_columns():
    assert max(map(len, "\n".join(term_lines(ABBREVIATIONS | WORDS)).splitlines())) < 80


@pytest.mark.parametrize("command", sorted(main.commands))
def test_help_explains_its_abbreviations(qoscast, command):
    output = qoscast(command, "--help").output
    assert {name for name in ABBREVIATIONS if re.search(rf"\b{name}\b", output)} <= set(explained(output))
