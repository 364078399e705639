"""The Prefect tasks of a retraining run. They take plain values, as a Dask worker may run them."""

import shutil
from pathlib import Path
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from sensorgraph.errors import TransientError
from sensorgraph.params import AssetSettings
from sensorgraph.stages import execute
from sensorgraph.storage import Json
from sensorgraph.workspace import Place


def is_transient(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, TransientError) or isinstance(state.result(raise_on_failure=False), TransientError)


retried = task(
    retries=2, retry_delay_seconds=[1, 5], retry_condition_fn=is_transient, cache_policy=NO_CACHE, persist_result=False
)


@retried
def run_stage(stage: str, place: Place, outputs: list[str]) -> None:
    for output in map(Path, outputs):  # here, so that a task that Dask runs again starts clean too
        if output.is_dir():
            shutil.rmtree(output)
        output.unlink(missing_ok=True)
    execute(stage, place)


@retried
def review_history(place: Place, settings: Json) -> Json:
    from sensorgraph.registry.review import review
    from sensorgraph.registry.store import Registry

    return review(Registry(place.root), place, AssetSettings.parse(settings).retraining)


@retried
def promote_and_report(places: list[Place], settings: Json) -> Json:
    from sensorgraph.registry.promotion import decide
    from sensorgraph.registry.store import Registry
    from sensorgraph.report.asset import write_report

    registry, parsed = Registry(places[0].root), AssetSettings.parse(settings)
    return write_report(registry, places, parsed, *decide(registry, places, parsed))
