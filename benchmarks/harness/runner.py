"""Run the jobs that have no stored result, in worker processes."""

import logging
import math
import multiprocessing
import os
import sys
import time
import traceback
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from numbers import Real
from unittest.mock import patch

from benchmarks.harness.store import Key, Store
from benchmarks.harness.suite import Figures, Job

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)


def run_missing(jobs: Mapping[Key, Job], store: Store, workers: int, is_timed: bool) -> list[Key]:
    """Run the jobs that the store lacks, and add each result as soon as it is there.

    A job that fails does not stop the others. Returns the keys of those that failed.
    """
    missing = {key: job for key, job in jobs.items() if key not in store.figures}
    print(f"{len(jobs) - len(missing)} of {len(jobs)} results are stored.", file=sys.stderr)
    pool = ProcessPoolExecutor(
        max_workers=1 if is_timed else workers,
        mp_context=multiprocessing.get_context("spawn"),
        max_tasks_per_child=1 if is_timed else None,
    )
    failed = []
    with patch.dict(os.environ, {} if is_timed else ONE_THREAD):
        try:
            keys = {pool.submit(_measured, job.measure): key for key, job in missing.items()}
            for number, future in enumerate(as_completed(keys), 1):
                key = keys[future]
                label = f"[{number}/{len(keys)}] {key.case}, {key.variant}, seed {key.seed}"
                try:
                    figures, seconds = future.result()
                except Exception:
                    failed.append(key)
                    print(f"{label} failed:\n{traceback.format_exc()}", file=sys.stderr)
                else:
                    store.add(key, figures)
                    print(f"{label}: {seconds:.1f} s", file=sys.stderr)
        finally:
            pool.shutdown(cancel_futures=True)
    return failed


def _measured(measure: partial[Figures]) -> tuple[Figures, float]:
    logging.disable(logging.WARNING)
    start = time.perf_counter()
    figures = {name: _as_stored(value) for name, value in measure().items()}
    return figures, time.perf_counter() - start


def _as_stored(value: Real | None) -> float | None:
    return None if value is None or math.isnan(value) else float(f"{float(value):.6g}")
