import os

import pytest

from tests.lab.driver import Lab


@pytest.fixture(autouse=True, scope="session")
def needs_root():
    if os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the lab needs root")


@pytest.fixture
def start_lab(tmp_path):
    """Starts labs at their prompt, and ends them with the test."""
    labs = []

    def start(scenario, *options):
        labs.append(Lab(tmp_path / f"lab{len(labs)}", scenario, options))
        return labs[-1]

    yield start
    for lab in labs:
        lab.kill()
