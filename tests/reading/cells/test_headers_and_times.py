"""Columns that are no sensors, times as loggers write them, and advice that works."""

import polars as pl
import pytest

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.validation.checkpoint import validate
from tests.reading.tables import got, table, write

ROW = pl.int_range(pl.len())


def moments(tmp_path, cells, **settings):
    file = write(tmp_path / "t.csv", "when;a\n" + "".join(f"{cell};1.5\n" for cell in cells))
    readings = read(file, ReadSettings.parse(settings))
    return [readings.moment(tick) for tick in readings.time]


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["Mar  3 8:00:00"], {}, ["2000-03-03T08:00:00"]),
        (["13.03. 08:00"], {"year": 2025}, ["2025-03-13T08:00:00"]),
        (["13 Mar 08:00"], {}, ["2000-03-13T08:00:00"]),
        (["12/31 23:59", "02/29 00:00"], {}, ["1999-12-31T23:59:00", "2000-02-29T00:00:00"]),
        (
            ["13-03 08:00:00"],
            {"time_format": "%d-%m %H:%M:%S", "year": 2025},
            ["2025-03-13T08:00:00"],
        ),
        (["25/03/13 23:00", "25/03/14 00:00"], {}, ["2025-03-13T23:00:00", "2025-03-14T00:00:00"]),
        (["25/03/13 23:00"], {"year_first": True}, ["2025-03-13T23:00:00"]),
        (["31.12.24 23:00", "01.01.25 00:00"], {}, ["2024-12-31T23:00:00", "2025-01-01T00:00:00"]),
        (["13/Mar/2025:08:00:00 +0100"], {}, ["2025-03-13T07:00:00Z"]),
        (
            ["2024-10-27 02:30 CEST", "2024-10-27 02:30 CET"],
            {},
            ["2024-10-27T00:30:00Z", "2024-10-27T01:30:00Z"],
        ),
        (["13-Mar-25 8:00:00 PM EDT"], {}, ["2025-03-14T00:00:00Z"]),
        (["2025-03-13 08:00 IST"], {"timezone": "Asia/Kolkata"}, ["2025-03-13T02:30:00Z"]),
        (["2025-03-13 08:00 CST"], {}, None),
        (["2025-03-13T08:00:00+01:00[Europe/Berlin]"], {}, ["2025-03-13T07:00:00Z"]),
        (
            ["Thu Mar 13 2025 08:00:00 GMT-0500 (Central Daylight Time)"],
            {},
            ["2025-03-13T13:00:00Z"],
        ),
    ],
)
def test_times(tmp_path, cells, settings, expected):
    if expected:
        assert moments(tmp_path, cells, **settings) == expected
    else:
        with pytest.raises(SensorgraphError, match=r"line 2.*`read.timezone`"):
            moments(tmp_path, cells, **settings)


def test_daily_files_show_that_the_year_comes_first(tmp_path):
    for day in (13, 14):
        write(tmp_path / f"{day}.csv", f"time,a\n25-03-{day} 08:00,1\n")
    assert got(tmp_path)["time"].dt.strftime("%F").to_list() == ["2025-03-13", "2025-03-14"]


@pytest.mark.parametrize(
    "name", ["GroundTruth", "is_failure", "Machine failure", "anomaly flag", "y_true", "Labeled"]
)
def test_a_label_under_another_name_is_no_sensor(tmp_path, name):
    found = got(write(tmp_path / "t.csv", table().with_columns((ROW // 100).alias(name))))
    assert found.columns == [*table().columns, "label"] and found["label"].sum() == 20


def test_a_row_number_is_known_in_a_file_too_short_to_show_it(tmp_path):
    numbered = table(303).with_row_index("Lfd")
    write(tmp_path / "days/1.csv", numbered[:300])
    short = write(tmp_path / "days/2.csv", numbered[300:])
    assert got(tmp_path / "days").columns == table().columns
    assert sensorgraph.fit(tmp_path / "days").read(short).sensors == ("flow", "pressure", "temp")


def test_a_model_that_has_a_row_number_for_a_sensor_still_gets_it(tmp_path):
    file = write(tmp_path / "t.csv", table(300).with_columns(RECORD=ROW))
    model = sensorgraph.fit(file, read={"keep": ["RECORD"]})
    object.__setattr__(model.preparation, "read", ReadSettings())  # as the first release stored it
    assert "RECORD" in model.sensors and model.score(file)["status"][-1] == "ok"


def test_a_reference_that_has_a_row_number_for_a_sensor_does_not_miss_it(tmp_path):
    history = read(write(tmp_path / "t.csv", table().with_columns(RECORD=ROW)))
    suite = [
        {
            "type": "expect_column_to_exist",
            "kwargs": {"column": name},
            "severity": "critical",
            "meta": {"check": "schema"},
        }
        for name in ("RECORD", "gone")
    ]
    assert [
        failure[:17] for failure in validate(history, suite, tmp_path / "docs")["failures"]
    ] == ["the sensor 'gone'"]


def test_a_decimal_mark_holds_for_later_files_of_its_kind_only(tmp_path):
    history = write(tmp_path / "history.csv", table(300), separator=";", decimal_comma=True)
    model = sensorgraph.fit(history, read={"decimal": ","})
    for separator, expected in {";": 1234, ",": 1.234}.items():
        later = write(
            tmp_path / "later.csv",
            table(2).with_columns(flow=1.234, pressure=3, temp=6),
            separator=separator,
        )
        assert model.read(later).values[0, 0] == expected


@pytest.mark.parametrize(
    ("rows", "pads"),
    [
        (["1,2,3", "1,2", "1,2,3", "1", "1,2", "1,2,3"], True),
        (["1,2,3", "2,3", "1,2,3"], False),
        (["1,2,", "2,3", "2,3", "2,3", "1,2,3"], False),
        (["1,2"] * 5, False),
        (["1,2,3", "1,2"], False),
    ],
)
def test_padding_is_advised_only_where_it_is_right(tmp_path, rows, pads):
    file = write(
        tmp_path / "t.csv",
        "time,a,b,c\n" + "".join(f"2025-03-1{n},{row}\n" for n, row in enumerate(rows)),
    )
    with pytest.raises(SensorgraphError, match="fields where") as refusal:
        read(file)
    assert ("short_rows" in str(refusal.value)) == pads


def test_a_time_column_that_is_empty_throughout_is_no_clock(tmp_path):
    assert sensorgraph.read(write(tmp_path / "t.csv", "X_Value,a,b\n,1.5,2\n,2.5,3\n")).columns == [
        "a",
        "b",
    ]


def test_a_header_and_captions_after_the_last_row_are_passed_over(tmp_path):
    text = table().write_csv() + "time,flow,pressure,temp\n,Pump [#0],Pump [#0],Boiler\n"
    assert got(write(tmp_path / "t.csv", text)).equals(table())
