"""Where tasks run: one at a time in this process, on local Dask workers, or on an existing cluster."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from prefect.task_runners import ThreadPoolTaskRunner

from sensorgraph.errors import SensorgraphError

log = logging.getLogger("sensorgraph")

THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")
GPU = {"GPU": 1}


@dataclass(frozen=True)
class Runner:
    prefect: Any
    has_gpus: bool = False

    def submit(self, task: Any, name: str, on_gpu: bool = False, **parameters: Any) -> Any:
        if on_gpu and self.has_gpus:
            import dask

            placement: Any = dask.annotate(resources=GPU)
        else:
            placement = nullcontext()
        with placement:
            return self.prefect.submit(task.with_options(task_run_name=name), parameters)


@contextmanager
def open_runner(workers: int | None, cluster: str | None, threads: int, wants_gpu: bool) -> Iterator[Runner]:
    if not workers and not cluster:
        with ThreadPoolTaskRunner[Any](max_workers=1) as local:
            yield Runner(local)
        return
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise SensorgraphError(
            "--workers and --cluster need Dask. Install sensorgraph with its `dask` extra."
        ) from None
    with (
        DaskTaskRunner(address=cluster)
        if cluster
        else DaskTaskRunner(cluster_kwargs=_local(workers or 1, threads, wants_gpu)) as runner
    ):
        try:
            joined = runner.client.scheduler_info(n_workers=-1)["workers"].values()
        except OSError as error:
            raise SensorgraphError(f"{cluster}: no Dask scheduler answers ({error}). Check the address.") from None
        # A task that asks for a resource that no worker has would wait for ever.
        yield Runner(runner, any("GPU" in worker["resources"] for worker in joined))


def _local(workers: int, threads: int, wants_gpu: bool) -> dict[str, Any]:
    from dask.system import cpu_count

    cores = cpu_count()  # within the process's affinity, and its container's limit
    if workers > 1 and workers * threads > cores:
        workers = max(cores // threads, 1)
        log.warning(
            "Using %d workers: %d cores leave no room for more at `train.threads: %d`.", workers, cores, threads
        )
    return {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
        "env": dict.fromkeys(THREAD_LIMITS, str(threads)),
        "resources": GPU if wants_gpu else None,
    }
