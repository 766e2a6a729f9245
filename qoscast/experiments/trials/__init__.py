"""One run of each experiment: a seed and settings in, rows of measurements out, and nothing else.

A row holds its protocol, its settings and its measures. A measure is None where the run does not define it,
such as the cost of a tree that failed.
"""

from typing import Any

Row = dict[str, Any]
