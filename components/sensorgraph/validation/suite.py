"""The expectations of a history, as plain data: derived once from reference data, then kept."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import SECOND
from sensorgraph.core.types import Json
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.validation.coverage import expected_coverage
from sensorgraph.validation.grades import FLAT_ROWS, moves_freely
from sensorgraph.validation.settings import ValidationSettings

# Columns that the table gains for the suite's sake.
STEP = "(step in seconds)"
FLAT = " (flat rows)"
# checks that follow params.yaml, not the stored file
FROM_PARAMS = {"enough history", "missing share"}


def _expect(check: str, kind: str, severity: str, **arguments: Any) -> Json:
    return {
        "type": f"expect_{kind}",
        "kwargs": arguments,
        "severity": severity,
        "meta": {"check": check},
    }


def derive_suite(reference: Readings, signals: Signals) -> list[Json]:
    """Derive what later data must have in common with `reference`, which is in time order."""
    suite = []
    for name, column in zip(reference.sensors, reference.values.T):
        if np.isnan(column).all():
            continue
        suite.append(_expect("schema", "column_to_exist", "critical", column=name))
        if signals.kind(name).has_range:
            low, high = (float(f"{q:.12g}") for q in np.nanquantile(column, [0.001, 0.999]))
            slack = (high - low) or max(abs(high), 1)
            limits = {"min_value": low - slack, "max_value": high + slack}
            suite.append(
                _expect("range", "column_values_to_be_between", "warning", column=name, **limits)
            )
        if moves_freely(column):
            suite.append(
                _expect(
                    "flat line",
                    "column_max_to_be_between",
                    "warning",
                    column=name + FLAT,
                    max_value=FLAT_ROWS,
                )
            )
    if reference.interval and not reference.notes.get("on_change"):
        step = {
            "column": STEP,
            "min_value": reference.interval / SECOND / 2.5,
            "max_value": reference.interval / SECOND * 2.5,
        }
        suite.append(_expect("sampling", "column_median_to_be_between", "critical", **step))
        suite.append(
            _expect("sampling", "column_values_to_be_between", "warning", **step, mostly=0.95)
        )
    return suite


def with_present_columns(suite: list[Json], renamed: Mapping[str, str]) -> list[Json]:
    """Move the expectations of each renamed sensor to its present name."""
    present = {
        key(former + end): name + end for former, name in renamed.items() for end in ("", FLAT)
    }

    def moved(entry: Json) -> Json:
        name = present.get(key(str(entry["kwargs"].get("column"))))
        return entry | {"kwargs": entry["kwargs"] | {"column": name}} if name else entry

    return list(map(moved, suite))


def with_settings(
    suite: list[Json], settings: ValidationSettings, history: Readings, signals: Signals
) -> list[Json]:
    kept = [entry for entry in suite if entry.get("meta", {}).get("check") not in FROM_PARAMS]
    added = [
        _expect(
            "enough history",
            "table_row_count_to_be_between",
            "critical",
            min_value=settings.min_rows,
        )
    ]
    coverage = {
        key(name): expected_coverage(column, name in signals.holds)
        for name, column in zip(history.sensors, history.values.T)
    }
    for name in required_sensors(kept):
        for severity, share in [
            ("warning", settings.warn_missing),
            ("critical", settings.max_missing),
        ]:
            mostly = (1 - share) * coverage.get(key(name), 1)
            added.append(
                _expect(
                    "missing share",
                    "column_values_to_not_be_null",
                    severity,
                    column=name,
                    mostly=mostly,
                )
            )
    return kept + added


def required_sensors(suite: list[Json]) -> list[str]:
    return [
        entry["kwargs"]["column"] for entry in suite if entry["type"] == "expect_column_to_exist"
    ]


def in_words(result: Json) -> str:
    arguments, check = result["kwargs"], result["check"]
    name = repr(str(arguments.get("column", "")).removesuffix(FLAT))
    seen = "an unknown number of" if result["observed"] is None else f"{result['observed']:,.10g}"
    if check == "schema":
        return (
            f"the sensor {name} is missing. Restore it, or delete the suite to make this data the "
            "new reference."
        )
    if check == "enough history":
        return (
            f"too little data: {seen} rows, under `validation.min_rows` "
            f"({arguments['min_value']:,}). Add history."
        )
    if check == "missing share":
        remedy = (
            " Add it to `read.ignore`, call it `slow` in `prepare.kinds`, "
            "or set `read.on_change: true` if it is logged only on change."
        )
        return f"{name} is missing in {seen} rows, over {1 - arguments['mostly']:.0%}." + remedy * (
            result["severity"] == "critical"
        )
    if check == "range":
        return (
            f"{name} has {seen} readings outside {arguments['min_value']:.6g} to "
            f"{arguments['max_value']:.6g}."
        )
    if check == "flat line":
        return f"{name} holds one value for {seen} rows, and may have been stuck."
    if check == "sampling" and "mostly" in arguments:
        return f"{seen} steps between rows are unlike the reference's."
    if check == "sampling":
        return (
            f"the usual step is {seen} s, unlike the reference's. "
            "If that is right, delete the suite."
        )
    return f"{result['type']} fails for {arguments} (observed: {seen})."
