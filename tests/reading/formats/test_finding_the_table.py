"""One table, with whatever exports put around it."""

import logging
import tempfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import event, given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.reading.label_files import read_fault_log
from sensorgraph.reading.read import read
from sensorgraph.signals.kinds.angle import Angle
from tests.reading.tables import LEVELS, START, got, table, write

PREAMBLE = [
    *(
        [],
        ["Plant export"],
        ["[Channel 1]"],
        ["# written by the logger"],
        ["-----"],
        ["200"],
        ["Data"],
    ),
    *(
        ["Site:", "North ridge"],
        ["Operator", "rig"],
        ["Interval", "300"],
        ["Height:", "6.00"],
        ["Time zone", "UTC"],
    ),
    *(
        ["Start", "2025-03-13 08:00:00"],
        ["2025-03-13 07:59:00"],
        ["Date", "2025/03/13", "2025/03/13", "2025/03/13"],
    ),
    *(["Samples", "1", "1", "1"], ["Logger", "CR1000", "7", "Std.32", "CPU:p.CR1", "Table1"]),
]
ABOVE = [
    ["", "INV 17", "INV 17", "INV 17"],
    ["", "3001112223", "3001112223", "3001112223"],
    ["", "Pump", "", "Boiler"],
]
BELOW = [
    *(
        ["", "l/min", "bar", "°C"],
        ["TS", "[l]", "[bar]", "[K]"],
        ["", "Avg", "Avg", "Avg"],
        ["Low", "0", "0", "0"],
    ),
    *(["DD.MM.YYYY hh:mm", "kWh", "", "V"], ["---", "---", "---", "---"], []),
]
FOOTER = [
    *(
        [],
        ["END OF DATA"],
        ["(120 rows)"],
        ["flow: at the inlet"],
        ["Total", "9", "9", "9"],
        ["Summe", "1", "2", "3"],
    ),
    *(
        ["", "Board: Alpha", " rev B", " Inc.", "CPU: Beta", " 8 cores"],
        ["Exported", "2025-04-01 10:00:00"],
    ),
]


def some(lines, most):
    return st.lists(st.sampled_from(lines), max_size=most)


@settings(max_examples=200)
@given(
    rows=st.sampled_from([4, 9, 60]),
    clock=st.sampled_from(["time", "Zeitpunkt", "", "epoch", None]),
    separator=st.sampled_from([",", ";", "\t", "xlsx"]),
    is_padded=st.booleans(),
    preamble=some(PREAMBLE, 8) | some(PREAMBLE, 4).map(lambda block: [["[Channel]"], *block] * 30),
    above=some(ABOVE, 3),
    below=some(BELOW, 3),
    footer=some(FOOTER, 4),
    is_repeated=st.booleans(),
)
def test_it_comes_back_or_is_refused(
    rows, clock, separator, is_padded, preamble, above, below, footer, is_repeated
):
    wide = table(rows)
    times = wide["time"].dt.epoch("s") if clock == "epoch" else wide["time"].dt.strftime("%F %T")
    body = [[str(cell) for cell in row] for row in wide.with_columns(times).rows()]
    header = [*above, [clock, *LEVELS], *below]
    if clock is None:  # then a row of numbers in the header could not be told from a reading
        header, body = (
            [row[1:] for row in part if part is body or "0" not in "".join(row[1:])]
            for part in (header, body)
        )
    lines = [*preamble, *header, *body[:2], *header * is_repeated, *body[2:], *footer]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "export")
        if separator == "xlsx":
            with xlsxwriter.Workbook(file) as book:
                sheet = book.add_worksheet()
                for number, line in enumerate(lines):
                    sheet.write_row(number, 0, line)
        else:
            padded = ([*line, *[""] * (len(body[0]) - len(line)) * is_padded] for line in lines)
            write(file, "".join(separator.join(line) + "\n" for line in padded))
        try:
            readings = read(file)
        except SensorgraphError:
            assert is_repeated or clock in (None, "epoch") or is_padded or separator == "xlsx"
            return event("refused")
    # there, an empty row is a step
    is_read = ~np.isnan(readings.values).all(1) if clock is None else slice(None)
    assert (
        readings.sensors == tuple(LEVELS)
        and readings.values[is_read].tolist() == wide.drop("time").to_numpy().tolist()
    )
    assert clock is None or readings.time.tolist() == wide["time"].dt.epoch("us").to_list()


def test_every_line_is_used_or_named_and_lost_readings_are_a_warning(tmp_path, caplog):
    lines = table(20).write_csv().splitlines()
    text = [
        "Title",
        lines[0],
        ",l,bar,K",
        *lines[1:9],
        "# pause",
        lines[0],
        *lines[9:],
        "Total,1,2,3",
        "The end",
    ]
    readings = read(write(tmp_path / "t.csv", "\n".join(text)))
    assert len(readings) == 20 and caplog.text == ""
    assert sorted(readings.notes["passed_over"]) == [
        *("line 1 and 1 more: above the table", "line 12: a comment"),
        *("line 13: the header again", "line 26 and 1 more: below the table"),
    ]
    with caplog.at_level(logging.WARNING):
        read(write(tmp_path / "t.csv", "\n".join([*lines, "", "channel,low,high,gain", "1,2,3,4"])))
    assert "t.csv: readings are left out: line 23 and 1 more: below the table" in caplog.text


def test_sheets_are_joined_as_files_are_but_for_a_summary_and_notes(tmp_path, caplog):
    march, april = table(100), table(90, start=START + timedelta(days=30))
    with xlsxwriter.Workbook(tmp_path / "w.xlsx") as book:
        sheets = {
            "March": march,
            "April": april,
            "Daily": march[::50].rename({"flow": "mean"}),
            "Notes": pl.DataFrame({"a": ["b"]}),
        }
        for name, frame in sheets.items():
            frame.write_excel(book, name)
    assert got(tmp_path / "w.xlsx").rows() == pl.concat([march, april]).rows()
    assert "the sheet 'Daily'" in caplog.text and "Notes" not in caplog.text
    assert "the sheet 'Notes'" in " ".join(read(tmp_path / "w.xlsx").notes["passed_over"])


def test_a_clock_of_its_own_is_known_by_its_pace_and_a_time_of_storing_is_none(tmp_path):
    fast, slow = table(30), table(30, step=timedelta(minutes=15))
    own = got(
        write(
            tmp_path / "a.csv",
            fast.select(at="time", flow="flow").with_columns(when=slow["time"], temp=slow["temp"]),
        )
    )
    assert (
        own.join(slow, "time").select(pl.col("temp") == pl.col("temp_right")).to_series().to_list()
        == [True] * 30
    )
    stored = fast.select(
        "time", "flow", pl.col("time").dt.offset_by("2s").alias("created"), "pressure", "temp"
    )
    assert got(write(tmp_path / "b.csv", stored)).rows() == fast.rows()


def test_a_sensors_own_status_drops_bad_readings_and_keeps_alarming_ones(tmp_path):
    said = ["OK"] * 4 + ["High alarm", "Sensor fault"]
    flow = got(
        write(
            tmp_path / "t.csv",
            table(6).select("time", "flow").with_columns(pl.Series("flow status", said)),
        )
    )
    assert flow.columns == ["time", "flow"] and flow["flow"].is_null().to_list() == [False] * 5 + [
        True
    ]


@pytest.mark.parametrize(
    "name", ["Ch13_Vane_78.00m_N_Avg_Deg", "WindDir_D1_WVT", "WD 80m [°]", "Windrichtung"]
)
@pytest.mark.parametrize("rows", [50, 5000])
def test_a_vane_is_an_angle_however_much_of_it_is_read(name, rows):
    directions = (200 + np.random.default_rng(0).normal(0, 4, 5000).cumsum()) % 360
    assert Angle.fits(name, directions[:rows]) and not Angle.fits(
        f"{name} motor temperature", directions[:50]
    )


@pytest.mark.parametrize("end", ["46094.5", '"46094,5"'])
def test_an_excel_serial_that_ends_a_fault_keeps_its_time_of_day(tmp_path, end):
    (fault,) = read_fault_log(
        read(table()), write(tmp_path / "log.csv", f"start,end\n46094.25,{end}\n")
    )
    assert fault.end - fault.start == 6 * 3600 * 10**6


def test_a_model_fitted_without_times_scores_a_file_that_has_lost_its_hours(tmp_path):
    file = write(tmp_path / "t.csv", table(300).with_columns(pl.col("time").dt.strftime("%M:%S.0")))
    model = sensorgraph.fit(file, read={"time": "none"})
    assert model.score(file)["status"][-1] == "ok"
