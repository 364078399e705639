"""Run tasks: one at a time in this process, on local Dask workers, or on an existing cluster."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cached_property
from typing import Any, Self

from prefect.client.schemas.objects import TaskRunResult
from prefect.context import SettingsContext, get_settings_context
from prefect.task_runners import ThreadPoolTaskRunner

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph_flows.runs.stopping import stopping
from sensorgraph_flows.workers.local import DASK_CONFIG, GPU, begin_loading, cluster_options


class KnownSettings(SettingsContext):
    """Prefect's settings, for workers that have them already.

    To send and check them takes 0.1 s for each task.
    """

    def serialize(self, include_secrets: bool = True) -> dict[str, Any]:
        return {}


class Runner(ExitStack):
    """Submits tasks. Local workers start with the first task: a run with nothing to do needs
    none.
    """

    def __init__(
        self, workers: int | None, cluster: str | None, training: Sequence[TrainSettings]
    ) -> None:
        super().__init__()
        self.workers, self.cluster, self.training = workers, cluster, training
        self.has_gpus, self.joined = False, 1  # until Dask has started

    def __enter__(self) -> Self:
        if self.cluster:
            _ = self._prefect  # a wrong address is one error, not one for each asset
        return self

    def __exit__(self, *error: Any) -> bool | None:
        if error[0]:  # leaving waits for the task in hand
            stopping.set()
        try:
            return super().__exit__(*error)
        finally:
            stopping.clear()

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        _ = self._prefect  # which starts the workers
        return self.joined

    def submit(
        self, task: Any, parameters: dict[str, Any], on_gpu: bool, after: Sequence[Any] = ()
    ) -> Any:
        """Submit a task, and return its future.

        Tasks pass files and not values. So Prefect is told that the futures `after` feed its first
        parameter.
        """
        prefect = self._prefect
        upstream = {TaskRunResult(id=future.task_run_id) for future in after}
        if on_gpu and self.has_gpus:
            import dask

            placement: Any = dask.annotate(resources=GPU)
        else:
            placement = nullcontext()
        with placement, self._settings():
            return prefect.submit(task, parameters, dependencies={next(iter(parameters)): upstream})

    def _settings(self) -> AbstractContextManager[Any]:
        """Choose which of Prefect's settings go with a task.

        Local workers read the same environment and files as this process.
        """
        own = get_settings_context()
        if (
            self.workers
            and not self.cluster
            and own.settings.api.url == os.environ.get("PREFECT_API_URL", "")
        ):
            return KnownSettings(profile=own.profile, settings=own.settings)
        return nullcontext()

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
        local = None if self.cluster else self._prepare_local_workers()
        runner = self.enter_context(DaskTaskRunner(address=self.cluster, cluster_kwargs=local))
        try:
            joined = runner.client.scheduler_info(n_workers=-1)["workers"].values()
        except OSError as error:
            raise SensorgraphError(
                f"{self.cluster}: no Dask scheduler answers ({error}). Check the address."
            ) from None
        # A task that asks for a resource that no worker has would wait for ever.
        self.has_gpus = any("GPU" in worker["resources"] for worker in joined)
        self.joined = max(len(joined), 1)
        return runner

    def _prepare_local_workers(self) -> dict[str, Any]:
        import dask

        begin_loading()
        self.enter_context(dask.config.set(DASK_CONFIG))
        threads = max(train.threads for train in self.training)
        wants_gpu = any(train.device.startswith("cuda") for train in self.training)
        return cluster_options(self.workers or 1, threads, wants_gpu)
