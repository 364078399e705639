"""The Prefect tasks of a retraining run. They take plain values, as a Dask worker may run them."""

from typing import Any

from sensorgraph.core.types import Json
from sensorgraph.params import AssetSettings
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.pipeline.stages import clear, run_tracked
from sensorgraph_flows.retries import retried


@retried
def run_stage(stage: str, paths: AssetPaths, outputs: list[str], options: Json) -> None:
    clear(outputs)  # here, so that a task that Dask runs again starts clean too
    run_tracked(stage, paths, **options)


@retried
def review_history(paths: AssetPaths, settings: Json, is_live: bool) -> dict[str, float]:
    """Review the new history, and return its drift."""
    from sensorgraph.registry.store import Registry
    from sensorgraph_flows.pipeline.review import review

    return review(
        Registry(paths.root), paths, AssetSettings.parse(settings).retraining, is_live
    ).drift


@retried
def promote_and_report(all_paths: list[AssetPaths], settings: Json) -> Json:
    from sensorgraph.registry.store import Registry
    from sensorgraph.report.asset import write_report
    from sensorgraph_flows.pipeline.promotion import decide
    from sensorgraph_flows.pipeline.review import record_after_gate

    registry, parsed = Registry(all_paths[0].root), AssetSettings.parse(settings)
    challenger, decision = decide(
        registry, all_paths, parsed.promotion, parsed.calibration.budget, parsed.evaluation
    )
    test_detections = record_after_gate(registry, all_paths)
    return write_report(registry, all_paths, parsed, challenger, decision, test_detections)


@retried
def preview_decision(all_paths: list[AssetPaths], settings: Json) -> Json:
    from sensorgraph.registry.store import Registry
    from sensorgraph_flows.pipeline.promotion import preview

    return preview(Registry(all_paths[0].root), all_paths, AssetSettings.parse(settings))


@retried
def borrow_model(paths: AssetPaths, settings: Json) -> None:
    from sensorgraph.registry.store import Registry
    from sensorgraph_flows.pipeline.sisters import renew_borrowed

    renew_borrowed(Registry(paths.root), paths, AssetSettings.parse(settings))


TASKS: dict[str, Any] = {
    "review": review_history,
    "promote": promote_and_report,
    "preview": preview_decision,
    "borrow": borrow_model,
}
