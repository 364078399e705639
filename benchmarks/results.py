"""Finished measurements are kept in files, so that a long benchmark resumes, and processes can
share it.
"""

import json
from collections.abc import Callable
from pathlib import Path

from sensorgraph.core.storage import write_text

RESULTS = Path("benchmarks/results")


def kept(file: Path, measure: Callable[[], dict]) -> dict:
    if not file.exists():
        write_text(file, json.dumps(measure()))
    return json.loads(file.read_text())
