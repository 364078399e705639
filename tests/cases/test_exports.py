"""Small invented exports, each in a layout that real ones have."""

from pathlib import Path

import polars as pl
import pytest

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.reading.raw import read_raw
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.validation.grades import inspect_history
from sensorgraph_flows.scaffolding.create import asset_from_files

HERE = Path(__file__).parent
EIGHT, SIX = "2025-03-13 08:00:00", "2025-04-14 06:00:00"
INVERTER = ["Grid.Power (Avg)", "Grid.Freq (Avg)", "Event.Code", "Dc.Volt (Avg)"]
TWO, THREE = ["flow", "pressure"], ["flow", "pressure", "temp"]
HARDWARE = ["CPU Package [°C]", "Fan [RPM]", "CPU Package [°C] (2)", "Throttling [Yes/No]"]
CPUS = [f"%{measure}{{CPU={cpu}}}" for measure in ("user", "system", "idle") for cpu in range(3)]
COMPONENTS = ["motor/Sensor0", "motor/Sensor1", "pump/Sensor0", "pump/Sensor1"]

# path: rows, sensors, the first time, one sensor and its mean
CASES = {
    "dstat-no-year/dstat.csv": (300, ["usr", "sys", "recv"], "2000-03-13 08:00:00", "usr", 41.288),
    "duplicate-names/hwinfo.csv": (300, HARDWARE, EIGHT, "Fan [RPM]", 1465.69),
    "ground-truth-column/ahu.csv": (300, TWO, "2025-03-13 00:00:00", "flow", None),
    "json-lines/metrics.jsonl": (300, TWO, EIGHT, "flow", 41.288),
    "labview-lvm/plain.lvm": (300, THREE, "1970-01-01 00:00:00", "pressure", 3.1044),
    "labview-lvm/with_comments.lvm": (300, THREE, "1970-01-01 00:00:00", "pressure", 3.1044),
    "lookout-per-sensor-folders/data": (300, THREE, EIGHT, "flow", 41.288),
    "lookout-same-sensor-names/data": (300, COMPONENTS, EIGHT, "pump/Sensor0", 41.288),
    "one-file-per-variable/folder": (300, TWO, EIGHT, "flow", 41.288),
    "one-file-per-variable/series.zip": (300, TWO, EIGHT, "pressure", 3.1044),
    "prometheus-result-list/result.json": (300, TWO, EIGHT, "flow", 41.288),
    "row-counter-as-sensor/toa5.dat": (300, TWO, EIGHT, "flow", 41.288),
    "sadf-per-device/sadf.csv": (120, CPUS, EIGHT, "%user{CPU=2}", 38.931),
    "unpadded-clock/hwinfo.csv": (
        300,
        [*HARDWARE[:2], "CPU Package 2 [°C]", HARDWARE[3]],
        EIGHT,
        "Fan [RPM]",
        1465.69,
    ),
    "footer-wider-than-table/log.csv": (
        200,
        ["CPU [%]", "Core [C]", "Fan [RPM]"],
        SIX,
        "CPU [%]",
        29.7499,
    ),
    "long-id-beats-name/archive.csv": (
        100,
        ["Mixer_Speed", "Mixer_Temp", "Feed_Flow"],
        SIX,
        "Feed_Flow",
        11.8131,
    ),
    "long-preamble/mast.txt": (
        300,
        [f"Ch{n}_Wind_Avg" for n in range(1, 15)],
        SIX,
        "Ch14_Wind_Avg",
        6.96717,
    ),
    "milliseconds-after-colon/scan.csv": (
        200,
        ["101 (C)", "Alarm 101", "102 (C)", "Alarm 102"],
        SIX,
        "102 (C)",
        148.081,
    ),
    "nul-padding/gpu.txt": (200, ["Clock [MHz]", "Load [%]"], SIX, "Load [%]", 40.075),
    "sheet-per-sensor/meter.xlsx": (
        300,
        ["Pump_Amps", "Pump_kW", "Pump_Volts"],
        SIX,
        "Pump_kW",
        22.0246,
    ),
    "stacked-header-device-names/week.csv": (200, INVERTER, SIX, "Dc.Volt (Avg)", 409.739),
    "stacked-header-serial-row/day.csv": (
        200,
        ["Energy total", "Output"],
        SIX,
        "Energy total",
        5139.9,
    ),
    "text-footer/legend.csv": (200, ["irradiance", "air"], SIX, "air", 15.0237),
    "text-footer/well.mon": (200, ["sensor_3", "sensor_4"], SIX, "sensor_4", 8.00057),
    "time-in-parts/station.csv": (600, ["ozone", "temp"], SIX, "ozone", 60.5694),
    "wincc-log/Data_log0.csv": (120, THREE, EIGHT, "flow", 38.745),
    "wincc-resaved-tab/Data_log0.csv": (120, THREE, EIGHT, "flow", 389.35),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_read_right(case):
    rows, sensors, start, sensor, mean = CASES[case]
    table = sensorgraph.read(HERE / case).drop("label", strict=False)
    assert (len(table), table.columns[1:], str(table["timestamp"][0])[:19]) == (
        rows,
        sensors,
        start,
    )
    assert table["timestamp"].diff().drop_nulls().dt.total_milliseconds().min() > 0
    assert mean is None or table[sensor].mean() == pytest.approx(mean, rel=2e-5)
    assert sum(table.null_count().row(0)) == (3 * 20 if case.startswith("wincc-log") else 0)


@pytest.mark.parametrize("case", [*CASES, "home-assistant/history.csv"])
def test_its_model_scores_it_and_a_workspace_reads_its_copy_alike(case, tmp_path):
    statuses = sensorgraph.fit(HERE / case).score(HERE / case)["status"]
    assert (statuses == "ok").mean() > 0.75
    asset_from_files("plant", [HERE / case], None, None, {}).write(tmp_path)
    assert (
        read_raw(tmp_path, ReadSettings())["train"].to_frame().equals(sensorgraph.read(HERE / case))
    )


def test_entities_with_their_own_times_are_separate_sensors():
    records = sensorgraph.read(HERE / "home-assistant/history.csv", on_change=False).drop(
        "timestamp"
    )
    assert [column.count() for column in records] == [170] * 3
    assert records["sensor.boiler_flow"].mean() == pytest.approx(36.894, abs=1e-3)


def test_a_table_that_is_shorter_than_its_preamble():
    table = sensorgraph.read(HERE / "lvm-comments/rig.lvm")
    assert table.columns[1:] == ["Head", "Oil", "Fill"] and table[
        "timestamp"
    ].dt.second().to_list() == list(range(9))


def test_each_tag_keeps_its_own_clock():
    table = sensorgraph.read(HERE / "time-per-tag-named/trend.csv")
    valve = dict(zip(table["timestamp"].dt.strftime("%T"), table["Feed valve ValueY"]))
    assert (valve["06:01:00"], valve["10:59:00"]) == (1.5, 299.5)


def test_records_that_others_overwrite_are_a_warning_wherever_the_file_is_read(caplog):
    readings = read(HERE / "long-repeats-unreported/farm.csv")
    assert "readings are left out: line 2 and 215 more: a later record" in caplog.text
    assert inspect_history(readings)["repeated_times"] == 72


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("nested-json-crash/points.json", "'power.solar.strings'.*not a single value"),
        (
            "second-table-other-header/sensors.csv",
            "line 122 begins another table.*`read.header: 122`",
        ),
    ],
)
def test_it_is_refused_with_its_cause(case, cause):
    with pytest.raises(SensorgraphError, match=cause):
        sensorgraph.read(HERE / case)


def test_the_remedies_work():
    assert (
        len(
            sensorgraph.read(HERE / "nested-json-crash/points.json", ignore=["power.solar.strings"])
        )
        == 100
    )
    second = sensorgraph.read(HERE / "second-table-other-header/sensors.csv", header=122)
    assert second["degC{DEVICE=chip-1}"].mean() == pytest.approx(40, abs=1)


@pytest.mark.parametrize(
    ("case", "settings", "sensor"),
    [
        ("stacked-header-device-names/week.csv", {"header": 4}, "INV-A 17 (4)"),
        ("stacked-header-serial-row/day.csv", {"header": 4}, "SN: 3001112223 (2)"),
        ("long-preamble/mast.txt", {"header": 0}, "sensor_15"),
        ("long-id-beats-name/archive.csv", {"sensor_column": "TagId"}, "23"),
        ("time-in-parts/station.csv", {"time": "none"}, "month"),
        ("sheet-per-sensor/meter.xlsx", {"sheet": "Pump_Amps"}, "Pump_Amps"),
    ],
)
def test_a_model_reads_later_files_with_the_settings_that_it_was_given(case, settings, sensor):
    model = sensorgraph.fit(HERE / case, read=settings)
    assert sensor in model.sensors
    assert model.score(HERE / case)["score"].is_not_null().any()


def test_a_ground_truth_is_the_label():
    assert sensorgraph.read(HERE / "ground-truth-column/ahu.csv")["label"].sum() == 50


def test_intervals_need_no_header(tmp_path):
    train, test, labels = (
        HERE / "lookout-labels-no-header" / f"{name}.csv" for name in ("train", "test", "labels")
    )
    asset_from_files("plant", [train], test, labels, {}).write(tmp_path)
    found = pl.Series(read_raw(tmp_path, ReadSettings())["test"].labels)
    assert (found.sum(), (found.diff() == 1).sum()) == (35, 2)


@pytest.mark.parametrize(
    ("case", "remedy"), [("nmon/box.nmon", "nmon.*nmon2csv"), ("sar-text/sar.txt", "sar.*sadf -d")]
)
def test_a_report_is_named_with_the_way_to_a_table(case, remedy):
    with pytest.raises(SensorgraphError, match=remedy):
        sensorgraph.read(HERE / case)


def test_the_settings_of_the_history_apply_to_its_kind_of_file():
    file = HERE / "wincc-resaved-tab/Data_log0.csv"
    model = sensorgraph.fit(
        file, read={"separator": ";", "sensor_column": "VarName", "value_column": "VarValue"}
    )
    assert model.score(file).equals(model.score(sensorgraph.read(file)))
