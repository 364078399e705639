"""The Prefect tasks of a retraining run. They take plain values, as a Dask worker may run them."""

import shutil
from pathlib import Path

from sensorgraph.core.types import Json
from sensorgraph.params import AssetSettings
from sensorgraph.stages import execute
from sensorgraph.workspace.paths import Place
from sensorgraph_flows.retries import retried


@retried
def run_stage(stage: str, place: Place, outputs: list[str]) -> None:
    for output in map(Path, outputs):  # here, so that a task that Dask runs again starts clean too
        if output.is_dir():
            shutil.rmtree(output)
        output.unlink(missing_ok=True)
    execute(stage, place)


@retried
def review_history(place: Place, settings: Json) -> dict[str, float]:
    """Returns the drift."""
    from sensorgraph.registry.store import Registry
    from sensorgraph_flows.pipeline.review import review

    return review(Registry(place.root), place, AssetSettings.parse(settings).retraining).drift


@retried
def promote_and_report(places: list[Place], settings: Json) -> Json:
    from sensorgraph.registry.store import Registry
    from sensorgraph.report.asset import write_report
    from sensorgraph_flows.pipeline.promotion import decide
    from sensorgraph_flows.pipeline.review import record_after_gate

    registry, parsed = Registry(places[0].root), AssetSettings.parse(settings)
    entrant, verdict = decide(registry, places, parsed.promotion, parsed.calibration.budget, parsed.evaluation)
    of_the_test = record_after_gate(registry, places)
    return write_report(registry, places, parsed, entrant, verdict, of_the_test)
