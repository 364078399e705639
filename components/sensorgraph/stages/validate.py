"""Check the history against its suite.

The result is kept, and a failure stops the asset before training.
"""

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings, in_time_order, match_sensors
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.signals.kinds.recognition import recognise
from sensorgraph.validation.checkpoint import validate
from sensorgraph.validation.settings import ValidationSettings
from sensorgraph.validation.suite import derive_suite, with_present_columns, with_settings
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    history = in_time_order(Readings.load(paths.ingested / "history.parquet"))
    docs = paths.reports / "data-docs"
    signals = recognise(history, settings["prepare"]["kinds"], history.interval)
    stored = (
        read_json(paths.suite)
        if paths.suite.exists()
        else {"expectations": derive_suite(history, signals)}
    )
    try:
        suite = with_present_columns(stored["expectations"], settings["read"]["renamed"])
        suite = with_settings(
            suite, ValidationSettings.parse(settings["validation"]), history, signals
        )
        result = validate(history, suite, docs)
    except (KeyError, TypeError, AttributeError) as error:
        raise SensorgraphError(
            f"{paths.suite}: `expectations` must list entries with `type` and `kwargs` ({error!r})."
        ) from None
    except SensorgraphError as error:
        raise SensorgraphError(f"{paths.suite}: {error}") from None
    if (file := paths.ingested / "test.parquet").exists():
        _check_test(history, Readings.load(file), result)
    result["success"] = not result["failures"]
    write_json(paths.validation, result)
    if result["failures"]:
        more = f" ({len(result['failures']) - 1} more failures)" if result["failures"][1:] else ""
        raise SensorgraphError(
            f"{history.source}: validation failed: {result['failures'][0]}{more} See "
            f"{paths.validation.relative_to(paths.root)}; "
            f"the suite is {paths.suite.relative_to(paths.root)}."
        )
    # only data that passed may become the reference
    write_json(paths.suite, {"expectations": suite})


def _check_test(history: Readings, test: Readings, result: Json) -> None:
    """Check the test data's columns and period.

    A value out of range in it may be just what we are looking for.
    """
    try:
        absent, unknown = match_sensors(history.sensors, test)
    except SensorgraphError as error:
        result["failures"].append(str(error))
        return
    result["warnings"] += [
        f"{name!r} is only in the {'history' if name in absent else 'test data'}."
        for name in absent + unknown
    ]
    timed = (
        history.time is not None
        and test.time is not None
        and history.notes.get("clock") != "elapsed"
    )
    if timed and history.clock.min() < test.clock.max() and test.clock.min() < history.clock.max():
        result["warnings"].append(
            "the test data overlaps the history in time, so its metrics may flatter the models."
        )
