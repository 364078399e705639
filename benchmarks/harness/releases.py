"""Measure the product as it was at another commit, with the protocols of this checkout."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness.fingerprints import CHECKOUT

SOURCE_ROOTS = ("components", "flows")


def run_at_commit(commit: str, arguments: Sequence[str]) -> int:
    """Run this command with that commit's product first on the path. Returns its exit status."""
    archive = subprocess.run(
        ["git", "archive", "--end-of-options", commit, *SOURCE_ROOTS],
        cwd=CHECKOUT,
        stdout=subprocess.PIPE,
    )
    if archive.returncode:
        return archive.returncode
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        path = os.pathsep.join(str(Path(folder, root)) for root in SOURCE_ROOTS)
        command = [sys.executable, "-m", "benchmarks", *arguments]
        return subprocess.run(command, env=os.environ | {"PYTHONPATH": path}).returncode
