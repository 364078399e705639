"""Run a suite on a history with Great Expectations."""

import html
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.labels import UNKNOWN
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.time import SECOND, tick_of
from sensorgraph.core.types import Json
from sensorgraph.migrations.suites import without_false_sensors
from sensorgraph.reading.layout.columns import NOT_SENSORS
from sensorgraph.validation.grades import flat_rows
from sensorgraph.validation.suite import FLAT, STEP, in_words, required_sensors
from sensorgraph.workspace import telemetry


def validate(history: Readings, suite: list[Json], docs: Path) -> Json:
    """Run the suite and build its Data Docs. The result holds no time or run id."""
    suite = without_false_sensors(suite, _not_sensors(history))
    known = {key(name): name for name in required_sensors(suite)}
    results = _run(_table(in_time_order(history), suite, known), suite, docs)
    absent = known.keys() - set(map(key, history.sensors))
    found: dict[str, list[str]] = {"critical": [], "warning": []}
    for result in results:
        column = key(str(result["kwargs"].get("column", "")).removesuffix(FLAT))
        if not result["success"] and (column not in absent or result["check"] == "schema"):
            found["critical" if result["severity"] == "critical" else "warning"].append(
                in_words(result)
            )
    found["warning"] += _unexpected(history, known)
    return {
        "success": not found["critical"],
        "failures": found["critical"],
        "warnings": found["warning"],
        "results": results,
    }


def _not_sensors(history: Readings) -> list[str]:
    """List the columns that the reader recognised as a row number, an id, a label or the like."""
    left_out = history.notes.get("left_out", {})
    names = [name for name, reason in left_out.items() if reason in NOT_SENSORS]
    label = history.notes.get("label")
    if isinstance(label, str) and key(label) != "label":  # the table has a column of that name
        names.append(label)
    return names


def _unexpected(history: Readings, known: dict[str, str]) -> Iterator[str]:
    for name, column in zip(history.sensors, history.values.T):
        if key(name) not in known:
            yield (
                f"{name!r} has no values, and is left out."
                if np.isnan(column).all()
                else f"{name!r} is new since the reference data, so nothing checks it."
            )
    for name, why in history.notes.get("left_out", {}).items():
        if why.startswith("text"):
            yield f"{name!r} is left out: {why}."
    yield from (f"readings are left out: {loss}." for loss in history.notes.get("lost", ()))
    if year := history.notes.get("assumed_year"):
        yield f"the times have no year, and are read as of {year}. Set `read.year`."


def _table(history: Readings, suite: list[Json], spelling: dict[str, str]) -> pd.DataFrame:
    """Build the table to validate: the columns that `sensorgraph.read` gives, then those for the
    derived checks.
    """
    numbers = {
        spelling.get(key(name), name): column
        for name, column in zip(history.sensors, history.values.T)
    }
    columns: dict[str, Any] = {}
    if history.time is not None:
        columns["timestamp"] = pd.to_datetime(history.time, unit="us", utc=history.utc)
    columns |= numbers
    for name in history.states:
        columns[spelling.get(key(name), name)] = history.select([name]).to_frame()[name].to_numpy()
    if history.labels is not None:
        columns["label"] = np.where(history.labels == UNKNOWN, np.nan, history.labels)

    wanted = {entry["kwargs"].get("column") for entry in suite}
    columns |= {
        name + FLAT: flat_rows(column) for name, column in numbers.items() if name + FLAT in wanted
    }
    if history.time is not None:
        steps = np.diff(history.time, prepend=history.time[0]) / SECOND
        columns[STEP] = np.where(steps > 0, steps, np.nan)
    # Data Docs put column names into their pages as they are.
    return pd.DataFrame({_inert(name): column for name, column in columns.items()}, copy=False)


def _arguments(entry: Json, table: pd.DataFrame) -> Json:
    """Fit an expectation's arguments to the table: its names, its times, and the columns that it
    has gained.
    """
    arguments = dict(entry["kwargs"])
    for name in arguments.keys() & {"column", "column_A", "column_B"}:
        arguments[name] = _inert(arguments[name])
    gained = [name for name in table.columns if name == STEP or name.endswith(FLAT)]
    of_all_columns = entry["type"].startswith("expect_table_column")
    for name in arguments.keys() & {"column_list", "column_set"}:
        arguments[name] = [*map(_inert, arguments[name]), *gained * of_all_columns]
    for name in [
        name for name in ("value", "min_value", "max_value") if arguments.get(name) is not None
    ]:
        if of_all_columns:
            arguments[name] += len(gained)
        elif arguments.get("column") == "timestamp" and "timestamp" in table:
            moment = pd.Timestamp(tick_of(arguments[name]), unit="us", tz=table["timestamp"].dt.tz)
            arguments[name] = moment.to_pydatetime()
    return arguments


def _inert(name: str) -> str:
    return html.escape(name).replace("{", "&#123;").replace("$", "&#36;")


def _view(name: str) -> Json:
    return {"module_name": "sensorgraph.validation.views", "class_name": name}


def _run(table: pd.DataFrame, suite: list[Json], docs: Path) -> list[Json]:
    telemetry.switch_off()
    import great_expectations as gx
    from great_expectations.data_context.types import base
    from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

    shutil.rmtree(docs, ignore_errors=True)
    site = {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": {
            "class_name": "TupleFilesystemStoreBackend",
            "base_directory": str(docs.absolute()),
        },
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder", "view": _view("IndexView")},
        "site_section_builders": {
            name: {"view": _view("PageView")} for name in ("expectations", "validations")
        },
    }
    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(),
        data_docs_sites={"local": site},
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    expectations = []
    for number, entry in enumerate(suite):
        try:
            kwargs = _arguments(entry, table)
            severity = entry.get("severity", "critical")
            expectations.append(
                ExpectationConfiguration(
                    entry["type"], kwargs, meta={"number": number}, severity=severity
                ).to_domain_obj()
            )
        except Exception as error:  # Great Expectations has no common base for a bad configuration
            raise SensorgraphError(
                f"expectation {number + 1} cannot be used: {' '.join(str(error).split())}"
            ) from None
    batch = (
        context.data_sources.add_pandas("history")
        .add_dataframe_asset("history")
        .add_batch_definition_whole_dataframe("all")
    )
    stored = context.suites.add(gx.ExpectationSuite("history", expectations))
    definition = context.validation_definitions.add(
        gx.ValidationDefinition(name="history", data=batch, suite=stored)
    )
    with warnings.catch_warnings(action="ignore"):
        outcome = definition.run(batch_parameters={"dataframe": table}, result_format="BASIC")
        context.build_data_docs()

    results = []
    for result in sorted(
        outcome.results, key=lambda result: result.expectation_config.meta["number"]
    ):
        entry = suite[result.expectation_config.meta["number"]]
        observed = result.result.get("observed_value", result.result.get("unexpected_count"))
        results.append(
            {
                "check": entry.get("meta", {}).get("check", "custom"),
                "type": entry["type"],
                "kwargs": entry["kwargs"],
                "severity": entry.get("severity", "critical"),
                "success": bool(result.success),
                "observed": float(observed)
                if isinstance(observed, int | float | np.number) and np.isfinite(observed)
                else None,
            }
        )
    return results
