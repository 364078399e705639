"""Start local workers, as many as the cores allow."""

import logging
import multiprocessing.forkserver
import os
import sys
from typing import Any

log = logging.getLogger("sensorgraph")

THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")
GPU = {"GPU": 1}
PRELOAD = "sensorgraph_flows.workers.preload"
CAN_FORK = sys.platform == "linux"
DASK_CONFIG: dict[str, Any] = {
    "distributed.worker.multiprocessing-method": "forkserver" if CAN_FORK else "spawn",
    "distributed.worker.profile.enabled": False,  # there is no dashboard to show it
    # By default workers give memory back at once, and NumPy then waits for fresh pages for each
    # array.
    "distributed.nanny.pre-spawn-environ": {},
}


def begin_loading() -> None:
    """Start the process from which workers are forked.

    It returns at once, and may be called again.
    """
    if CAN_FORK:
        multiprocessing.set_forkserver_preload([PRELOAD])
        multiprocessing.forkserver.ensure_running()


def cluster_options(workers: int, threads: int, wants_gpu: bool) -> dict[str, Any]:
    from dask.system import cpu_count

    cores = cpu_count()  # within the process's affinity, and its container's limit
    if workers > 1 and workers * threads > cores:
        workers = max(cores // threads, 1)
        log.warning(
            "Using %d workers: %d cores leave no room for more at `train.threads: %d`.",
            workers,
            cores,
            threads,
        )
    return {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
        # it may have changed since `begin_loading`
        "env": os.environ | dict.fromkeys(THREAD_LIMITS, str(threads)),
        "preload": PRELOAD,
        "resources": GPU if wants_gpu else None,
    }
