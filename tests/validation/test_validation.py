from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from sensorgraph.core.readings import Readings
from sensorgraph.reading.read import read
from sensorgraph.signals.kinds.recognition import recognise
from sensorgraph.validation.checkpoint import validate
from sensorgraph.validation.grades import inspect_history
from sensorgraph.validation.settings import ValidationSettings
from sensorgraph.validation.suite import derive_suite, with_settings
from tests.pump import pump

SCRIPT = "<script>alert(1)</script>{{7*7}}$x"


@pytest.fixture
def reference():
    values = np.random.default_rng(0).normal(size=(1000, 4)).astype(np.float32)
    return Readings(("a", "b", "c", SCRIPT), values, np.arange(1000) * 10**6)


def checked(readings, reference, folder, extra=()):
    suite = [*derive_suite(reference, recognise(reference, {}, reference.interval)), *extra]
    signals = recognise(readings, {}, readings.interval)
    return validate(readings, with_settings(suite, ValidationSettings(), readings, signals), folder)


def test_warnings_pass_the_gate_and_docs_keep_names_as_text(reference, tmp_path):
    values = reference.values.copy()
    values[-100:, 0], values[500, 1], values[200:400, 3] = np.nan, 1e4, 0.5
    result = checked(replace(reference, values=values), reference, tmp_path)
    assert result["success"]
    assert [entry["check"] for entry in result["results"] if not entry["success"]] == [
        "range",
        "flat line",
        "missing share",
    ]
    pages = "".join(page.read_text() for page in tmp_path.rglob("*.html"))
    assert (
        (tmp_path / "index.html").exists() and "alert(1)" in pages and "<script>alert" not in pages
    )


def test_each_kind_of_failure_is_named_once(reference, tmp_path):
    values = reference.values[:150, :3].copy()
    values[-100:, 0] = np.nan
    custom = {"type": "expect_column_mean_to_be_between", "kwargs": {"column": "b", "min_value": 5}}
    result = checked(
        Readings(("a", "b", "c"), values, np.arange(150) * 10**7), reference, tmp_path, [custom]
    )
    expected = [
        "is missing. Restore",
        "usual step is 10 s",
        "expect_column_mean",
        "too little data",
        "'a' is missing in 100",
    ]
    assert len(result["failures"]) == len(expected)
    assert all(words in failure for words, failure in zip(expected, result["failures"]))


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        (
            "column_values_to_be_between",
            {"min_value": "1970-01-01T00:00:00"},
            {"min_value": "1970-01-01 00:05"},
        ),
        (
            "column_max_to_be_between",
            {"max_value": "1970-01-02"},
            {"max_value": "1970-01-01T00:10:00"},
        ),
        (
            "compound_columns_to_be_unique",
            {"column_list": ["timestamp", "T&H"]},
            {"column_list": ["T&H", "flag"]},
        ),
        (
            "table_columns_to_match_set",
            {"column_set": ["timestamp", "a", "T&H", "flag"]},
            {"column_set": ["a"]},
        ),
        ("table_column_count_to_equal", {"value": 4}, {"value": 5}),
    ],
)
def test_a_users_expectations_see_the_columns_that_the_user_sees(
    reference, tmp_path, kind, good, bad
):
    values = np.column_stack([reference.values[:, 0], reference.values[:, 1:3].round()])
    readings = Readings(("a", "T&H", "flag"), values, reference.time)
    column = {"column": "timestamp"} if kind.startswith("column") else {}
    suite = [{"type": f"expect_{kind}", "kwargs": column | arguments} for arguments in (good, bad)]
    results = [
        one
        for one in checked(readings, readings, tmp_path, suite)["results"]
        if one["check"] == "custom"
    ]
    assert sorted(one["success"] for one in results) == [False, True]


def test_inspect_grades_each_sensor(reference):
    values = reference.values.copy()
    values[-600:, 0], values[:, 1], values[7, 2] = np.nan, 3, -9999
    found = inspect_history(replace(reference, values=values))
    assert list(found["grade"].values()) == ["unusable", "check", "check", "good"]
    assert (found["missing"]["a"], found["mean"]["b"], found["interval_seconds"]) == (600, 3, 1)
    assert "-9999" in found["remarks"]["c"][0]


def test_outages_and_bursts_have_their_own_dates_and_hide_no_dead_sensor():
    columns = pump(20 * 1440) | {"dead": np.full(20 * 1440, 7.0)}
    columns["oil"][[1000, 1001, 1000 + 9 * 1440]] = -9999
    for name in list(columns)[1:]:
        columns[name][3000:3050], columns[name][6000:6060] = 0, np.nan
    frame = pl.DataFrame(columns, nan_to_null=True)
    found = inspect_history(read(pl.concat([frame[:9000], frame[9120:]])))
    assert (
        found["grade"]["dead"] == "check" and "never moves from 7" in found["remarks"]["dead"][-1]
    )
    assert [tuple(outage.values()) for outage in found["outages"]] == [
        ("2025-03-05T04:00:00", "2025-03-05T04:59:00", "rows without values"),
        ("2025-03-07T06:00:00", "2025-03-07T07:59:00", "no rows"),
    ]
    codes = [
        (one["start"][:10], one["what"][:10])
        for one in found["set_aside"]
        if one["reason"] == "error_codes"
    ]
    assert codes == [("2025-03-01", "2 readings"), ("2025-03-10", "1 reading ")]
