"""One files-to-files function for each DVC stage. A module is imported only when its stage runs."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from sensorgraph.core.storage import read_json, write_json
from sensorgraph.detectors.plugins.names import use_workspace
from sensorgraph.workspace.paths import AssetPaths

# Seeds, thread counts and Great Expectations' context all belong to the process.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def alone() -> Iterator[None]:
    """Keep the process to one piece of work, so that its result does not depend on what else
    runs.
    """
    # BLAS sums in another order for each thread count, which would change the outputs' bytes.
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"):
        yield


def execute(stage: str, paths: AssetPaths, **options: Any) -> None:
    """Run a stage. The `options` change nothing in its outputs."""
    use_workspace(paths.root)
    run = import_module(f"{__name__}.{stage}").run
    with alone():
        start = time.perf_counter()
        run(paths, read_json(paths.settings(stage)), **options)
        write_json(paths.private(f"{stage}.seconds.json"), {"seconds": time.perf_counter() - start})
