"""Choose the history's normal rows by the verdicts, screen them, and fit the preparation."""

from dataclasses import asdict

from sensorgraph.core.labels import ANOMALOUS, NORMAL
from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.incidents.review import Review
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.signals.sensors import SensorsSection
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.holdout import hold_out
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    preparing = PrepareSettings.parse(settings["prepare"])
    reading = ReadSettings.parse(settings["read"])
    sensors = SensorsSection.parse({"sensors": settings["sensors"]})
    history = Readings.load(paths.ingested / "history.parquet")
    test = paths.ingested / "test.parquet"
    review = Review.load(paths)
    review.incidents = [
        incident.with_present_names(reading.renamed) for incident in review.incidents
    ]
    feedback = review.feedback(history, settings["retraining"]["exclude_alarms"])
    selection = select(history, preparing, feedback)
    prepared = prepare(selection, preparing, reading, sensors)
    prepared.warn_of_left_out(history.source)
    prepared.save(paths.prepared)
    write_json(
        paths.prepared / "screening.json",
        {
            "findings": [found.to_json() for found in prepared.screen.findings],
            "advice": [asdict(advice) for advice in prepared.advice()],
        },
    )

    needs_trial = not (test.exists() and _can_judge(Readings.load(test), history))
    # DVC wants the folder either way
    write_json(paths.trial.prepared / "trial.json", {"needed": needs_trial})
    if needs_trial:
        trial, holdout = hold_out(selection, preparing.holdout, prepared.screen)
        known = prepared.preparation.signals
        prepare(trial, preparing, reading, sensors, known).save(paths.trial.prepared)
        holdout.save(paths.prepared / "holdout.parquet")


def _can_judge(test: Readings, history: Readings) -> bool:
    """Return whether the test data has both kinds of label, and the history has not overtaken
    it.
    """
    if test.labels is None or not (
        (test.labels == ANOMALOUS).any() and (test.labels == NORMAL).any()
    ):
        return False
    return test.time is None or history.time is None or bool(test.time.max() >= history.time.max())
