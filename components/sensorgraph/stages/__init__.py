"""One files-to-files function for each DVC stage. A module is imported only when its stage runs."""

import threading
import time
from importlib import import_module

from threadpoolctl import threadpool_limits

from sensorgraph.core.storage import read_json, write_json
from sensorgraph.workspace.paths import AssetPaths

# Seeds, thread counts and Great Expectations' context all belong to the process.
_ONE_AT_A_TIME = threading.Lock()


def execute(stage: str, paths: AssetPaths) -> None:
    run = import_module(f"{__name__}.{stage}").run
    # BLAS sums in another order for each thread count, which would change the outputs' bytes.
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"):
        start = time.perf_counter()
        run(paths, read_json(paths.settings(stage)))
        write_json(paths.private(f"{stage}.seconds.json"), {"seconds": time.perf_counter() - start})
