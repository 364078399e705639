"""Start MLflow runs, keep one up to date while a network trains, and end it in the state that tells
what happened.
"""

import json
import logging
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.callbacks import Callbacks
from sensorgraph.core.types import Json
from sensorgraph.registry.store import Registry, existing_run
from sensorgraph.workspace.paths import AssetPaths

log = logging.getLogger("sensorgraph")

PARENT, NOTE = "mlflow.parentRunId", "mlflow.note.content"
LONGEST_PARAMETER, LONGEST_TAG = 6000, 5000  # MLflow's limits
PLAIN_KEY = re.compile(r"[\w .:-]{1,200}")


@dataclass(frozen=True)
class Origin:
    """What started some work: the MLflow run to nest it under, and tags that lead to the flow's
    run.
    """

    parent: str | None = None
    tags: Mapping[str, str] = field(default_factory=dict)

    def to_tags(self) -> dict[str, str]:
        return {**self.tags, **({PARENT: self.parent} if self.parent else {})}


def experiment_of(registry: Registry, client: Any, asset: str) -> str:
    """Return the id of an asset's experiment, which is created if need be."""
    assert registry.root is not None
    name = registry.name_of(asset)
    # An asset's detectors may start together.
    with FileLock(AssetPaths(registry.root, asset).private("experiment.lock")):
        if (found := client.get_experiment_by_name(name)) is None:
            return str(client.create_experiment(name, registry.artifact_location(name)))
        if found.lifecycle_stage != "active":  # MLflow keeps a deleted one's name until `mlflow gc`
            client.restore_experiment(found.experiment_id)
        return str(found.experiment_id)


def flat(settings: Json) -> dict[str, str]:
    """Turn sections of settings into MLflow's parameters.

    One stays whole if MLflow would refuse a key, as a glob.
    """
    parameters: dict[str, str] = {}
    for section, content in settings.items():
        is_split = isinstance(content, dict) and all(map(PLAIN_KEY.fullmatch, content))
        entries = (
            {f"{section}.{k}": v for k, v in content.items()} if is_split else {section: content}
        )
        parameters |= {
            name: value if isinstance(value, str) else json.dumps(value)
            for name, value in entries.items()
        }
    return parameters


def log_to(
    client: Any,
    run_id: str,
    parameters: Mapping[str, str] = {},
    metrics: Mapping[str, Any] = {},
    tags: Mapping[str, str] = {},
) -> None:
    """Log parameters, tags, and those of some metrics that are numbers.

    `metrics["epoch"]` is their step.
    """
    from mlflow.entities import Metric, Param, RunTag

    now, step = round(1000 * time.time()), int(metrics.get("epoch", 0))
    numbers = {
        name: value
        for name, value in metrics.items()
        if isinstance(value, int | float) and name != "epoch"
    }
    client.log_batch(
        run_id,
        [
            Metric(name, value, now, step)
            for name, value in numbers.items()
            if not isinstance(value, bool)
        ],
        [Param(name, value[:LONGEST_PARAMETER]) for name, value in parameters.items()],
        [RunTag(name, value[:LONGEST_TAG]) for name, value in tags.items()],
    )


def end_if_running(client: Any, run_id: str, status: str = "KILLED") -> None:
    """End a run that is still marked as running.

    Those nested under it can only have been killed.
    """
    if (run := existing_run(client, run_id)) is None:
        return
    for child in client.search_runs(
        [run.info.experiment_id], f"tags.{PARENT} = '{run_id}' AND status = 'RUNNING'"
    ):
        client.set_terminated(child.info.run_id, "KILLED")
    if run.info.status == "RUNNING":
        client.set_terminated(run_id, status)


class Stopped(Exception):
    """Ends a training in a thread that Ctrl-C does not reach."""


class LiveRun(Callbacks):
    """A run that follows some work.

    If the registry fails, the run is given up, and the work goes on.
    """

    def __init__(self, registry: Registry, run_id: str | None = None) -> None:
        self.registry, self.id, self.prefix = registry, run_id, ""

    def start(
        self, asset: str, name: str, tags: Mapping[str, str], parameters: Mapping[str, str] = {}
    ) -> None:
        with self._unless_it_fails(), self.registry.client() as client:
            experiment = experiment_of(self.registry, client, asset)
            self.id = client.create_run(experiment, tags=dict(tags), run_name=name).info.run_id
        self.log(parameters=parameters)

    def log(
        self,
        parameters: Mapping[str, str] = {},
        metrics: Mapping[str, Any] = {},
        tags: Mapping[str, str] = {},
    ) -> None:
        if self.id and (parameters or metrics or tags):
            with self._unless_it_fails(), self.registry.client() as client:
                log_to(client, self.id, parameters, metrics, tags)

    def end(self, status: str) -> None:
        if self.id:
            with self._unless_it_fails(), self.registry.client() as client:
                end_if_running(client, self.id, status)

    @contextmanager
    def running(self) -> Iterator[None]:
        """End the run as the block ends: finished, failed with the cause, or killed."""
        try:
            yield
        except BaseException as error:
            has_failed = isinstance(error, Exception) and not isinstance(error, Stopped)
            self.log(tags={"failure": str(error)} if has_failed else {})
            self.end("FAILED" if has_failed else "KILLED")
            raise
        self.end("FINISHED")

    def on_fit(self, prefix: str) -> None:
        self.prefix = prefix

    def on_device(self, device: str, precision: str) -> None:
        self.log(tags={"device": device, "precision": precision})

    def on_epoch(self, figures: Mapping[str, float]) -> None:
        self.log(
            metrics={
                name if name == "epoch" else self.prefix + name: one
                for name, one in figures.items()
            }
        )

    @contextmanager
    def _unless_it_fails(self) -> Iterator[None]:
        try:
            yield
        except SensorgraphError as error:
            log.info("MLflow cannot follow this work: %s", error)  # the `register` stage reports it
            self.id = None
