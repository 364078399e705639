"""Where tasks run: one at a time in this process, on local Dask workers, or on an existing cluster."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from functools import cached_property
from typing import Any, Self

from prefect.task_runners import ThreadPoolTaskRunner

from sensorgraph.detectors.settings import TrainSettings
from sensorgraph.errors import SensorgraphError
from sensorgraph_flows.driving.dag import Job
from sensorgraph_flows.retraining.tasks import promote_and_report, review_history, run_stage

log = logging.getLogger("sensorgraph")

THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")
GPU = {"GPU": 1}
TASKS: dict[str, Any] = {"review": review_history, "promote": promote_and_report}


class Runner(ExitStack):
    """Local workers start with the first task: a run with nothing to do needs none."""

    def __init__(self, workers: int | None, cluster: str | None, training: Sequence[TrainSettings]) -> None:
        super().__init__()
        self.workers, self.cluster, self.training = workers, cluster, training
        self.has_gpus = False

    def __enter__(self) -> Self:
        if self.cluster:
            _ = self._prefect  # a wrong address is one error, not one for each asset
        return self

    def submit(self, job: Job, parameters: dict[str, Any], on_gpu: bool) -> Any:
        task, prefect = TASKS.get(job.stage, run_stage).with_options(task_run_name=str(job)), self._prefect
        if on_gpu and self.has_gpus:
            import dask

            placement: Any = dask.annotate(resources=GPU)
        else:
            placement = nullcontext()
        with placement:
            return prefect.submit(task, parameters)

    @cached_property
    def _prefect(self) -> Any:
        if not self.workers and not self.cluster:
            return self.enter_context(ThreadPoolTaskRunner[Any](max_workers=1))
        try:
            from prefect_dask import DaskTaskRunner
        except ImportError:
            raise SensorgraphError(
                "--workers and --cluster need Dask. Install sensorgraph with its `dask` extra."
            ) from None
        threads = max(train.threads for train in self.training)
        wants_gpu = any(train.device.startswith("cuda") for train in self.training)
        local = None if self.cluster else _local(self.workers or 1, threads, wants_gpu)
        runner = self.enter_context(DaskTaskRunner(address=self.cluster, cluster_kwargs=local))
        try:
            joined = runner.client.scheduler_info(n_workers=-1)["workers"].values()
        except OSError as error:
            raise SensorgraphError(f"{self.cluster}: no Dask scheduler answers ({error}). Check the address.") from None
        # A task that asks for a resource that no worker has would wait for ever.
        self.has_gpus = any("GPU" in worker["resources"] for worker in joined)
        return runner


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
        "preload": "sensorgraph_flows.retraining.worker",
        "resources": GPU if wants_gpu else None,
    }
