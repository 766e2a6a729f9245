"""Other people's data sets, which the repository does not carry. docs/architecture.md gives the layout."""

import os
from pathlib import Path

import pytest

DATA = Path(folder) if (folder := os.environ.get("QOSCAST_DATA")) else None
needs_data = pytest.mark.skipif(DATA is None, reason="QOSCAST_DATA names no folder of public data sets")
