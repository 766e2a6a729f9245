import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from qoscast.cli import main


@pytest.fixture
def qoscast():
    """Runs a command in this process. A traceback fails the test."""

    def run(*arguments):
        return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)

    return run


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.yaml"):
        path = tmp_path / name
        if not isinstance(content, str | bytes):
            content = json.dumps(content)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def examples():
    return Path(__file__).parents[1] / "examples"
