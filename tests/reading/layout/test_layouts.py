"""One small fixture for each layout that historians, dashboards and benchmarks write."""

import gzip
import json
from datetime import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

import sensorgraph
from sensorgraph.reading.datasets import open_dataset
from sensorgraph.reading.label_files import attach_labels
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings

nan = np.nan


@pytest.fixture
def file(tmp_path):
    def write(content, name="export.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        data = content.encode(encoding)
        path.write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        return path

    return write


def check(readings, sensors, values, times=None, labels=None):
    assert readings.sensors == tuple(sensors)
    np.testing.assert_array_equal(readings.values, np.array(values, float))
    assert (None if readings.time is None else [readings.moment(t) for t in readings.time]) == times
    assert (None if readings.labels is None else readings.labels.tolist()) == labels


def dataset(name, folder):
    (load,) = open_dataset(name, folder).values()
    return load()


def test_smd(file, tmp_path):
    file("0.1,0.2\n0.3,0.4\n", "train/m-1.txt")
    file("0.5,0.6\n0.7,0.8\n", "test/m-1.txt")
    file("0\n1\n", "test_label/m-1.txt")
    check(
        dataset("smd", tmp_path)[1],
        ["sensor_1", "sensor_2"],
        [[0.5, 0.6], [0.7, 0.8]],
        labels=[0, 1],
    )


def test_batadal(file):
    readings = read(
        file("DATETIME, L_T1, ATT_FLAG\n04/07/16 00, 2.44, -999\n13/07/16 23, 2.66, 1\n")
    )
    check(
        readings,
        ["L_T1"],
        [[2.44], [2.66]],
        ["2016-07-04T00:00:00", "2016-07-13T23:00:00"],
        [-1, 1],
    )


def test_skab(file):
    readings = read(
        file("datetime;Current;anomaly;changepoint\n2020-03-09 10:14:33;1.3302;1.0;0.0\n")
    )
    check(readings, ["Current"], [[1.3302]], ["2020-03-09T10:14:33"], [1])


def test_swat(file, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "SWaT_Dataset_Normal_v1.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 1, ["P1"])
        sheet.write_row(1, 0, [" Timestamp", "FIT101", "MV101", "Normal/Attack"])
        sheet.write_row(2, 0, [" 22/12/2015 4:00:00 PM", 2.5e-11, 2, "Normal"])
    file(
        " Timestamp,FIT101, MV101,Normal/Attack\n 28/12/2015 10:00:00 AM,2.4,2,Normal\n"
        " 28/12/2015 10:00:01 AM,2.5,1,A ttack\n 29/12/2015 12:00:00 AM,2.6,1,Attack\n",
        "SWaT_Dataset_Attack_v0.csv",
    )
    history, test = dataset("swat", tmp_path)
    check(history, ["FIT101", "MV101"], [[2.5e-11, 2]], ["2015-12-22T16:00:00"], [0])
    times = ["2015-12-28T10:00:00", "2015-12-28T10:00:01", "2015-12-29T00:00:00"]
    check(test, ["FIT101", "MV101"], [[2.4, 2], [2.5, 1], [2.6, 1]], times, [0, 1, 1])


def test_wadi_2017(file, tmp_path):
    header = "Row,Date,Time," + ",".join(
        rf"\\HOST\LOG_DATA\SUTD\{tag}" for tag in ("1_AIT_001_PV", "2_LS_001_AL")
    )
    preamble = (
        "Created: 10/9/2017 6:05:57.359 PM Malay Peninsula Standard Time\nNumber of rows: 2\n"
        "Interval: 1\n\n"
    )
    file(
        f"{preamble}{header}\n1,9/25/2017,6:00:00.000 PM,171.1,\n"
        "2,9/25/2017,6:00:01.000 PM,171.2,\n",
        "WADI_14days.csv",
    )
    file(
        f"{header}\n1,10/9/2017,6:00:00.000 PM,164.2,\n2,10/9/2017,6:00:01.000 PM,164.3,\n",
        "WADI_attackdata.csv",
    )
    file("start,end\n2017-10-09 18:00:01,2017-10-09 18:30:00\n", "attacks.csv")
    history, test = dataset("wadi", tmp_path)
    sensors = ["1_AIT_001_PV", "2_LS_001_AL"]
    check(
        history,
        sensors,
        [[171.1, nan], [171.2, nan]],
        ["2017-09-25T18:00:00", "2017-09-25T18:00:01"],
    )
    check(
        test,
        sensors,
        [[164.2, nan], [164.3, nan]],
        ["2017-10-09T18:00:00", "2017-10-09T18:00:01"],
        [0, 1],
    )


def test_wadi_2019(file, tmp_path):
    file(
        "Row,Date,Time,1_AIT_001_PV\n1,9/25/2017,00:00.0,171.1\n2,9/25/2017,00:01.0,171.2\n",
        "WADI_14days_new.csv",
    )
    file(
        '0,1,2,3,4\nRow ,Date ,Time,1_AIT_001_PV,"Attack LABLE (1:No Attack, -1:Attack)"\n'
        "1,10/9/17,00:00.0,164.2,1\n2,10/9/17,00:01.0,164.3,-1\n,,,,\n,,,,\n",
        "WADI_attackdataLABLE.csv",
    )
    times = ["2017-10-09T18:00:00", "2017-10-09T18:00:01"]
    check(dataset("wadi", tmp_path)[1], ["1_AIT_001_PV"], [[164.2], [164.3]], times, [0, 1])


@pytest.mark.parametrize(
    ("header", "tail", "name"),
    [
        ("time;P1_FT01;attack;attack_P1", ";{0};{0}", "{}1.csv"),
        ("time,P1_FT01,attack,attack_P1,attack_P2", ",{0},0,{0}", "{}1.csv.gz"),
        ("timestamp,P1_FT01,Attack", ",{0}", "{}1.csv"),
        ("timestamp,P1_FT01", "", "hai-{}1.csv"),
    ],
    ids=["20.07", "21.03", "22.04", "23.05"],
)
def test_hai(file, tmp_path, header, tail, name):
    mark = ";" if ";" in header else ","
    rows = "".join(f"2022-08-12 16:00:0{n}{mark}{n}.5{tail.format(n)}\n" for n in (0, 1))
    for part in ("train", "test"):
        file(f"{header}\n{rows}", name.format(part))
    if not tail:
        file("timestamp,label\n2022-08-12 16:00,0\n2022-08-12 16:00,1\n", "label-test1.csv")
    times = ["2022-08-12T16:00:00", "2022-08-12T16:00:01"]
    check(dataset("hai", tmp_path)[1], ["P1_FT01"], [[0.5], [1.5]], times, [0, 1])


def test_psm(file, tmp_path):
    file("timestamp_(min),feature_0,feature_1\n0.0,0.7,\n1.0,0.8,0.1\n", "train.csv")
    file("timestamp_(min),feature_0,feature_1\n132480.0,0.6,0.2\n132481.0,0.5,0.3\n", "test.csv")
    file("timestamp_(min),label\n132480.0,0\n132481.0,1\n", "test_label.csv")
    history, test = dataset("psm", tmp_path)
    check(
        history,
        ["feature_0", "feature_1"],
        [[0.7, nan], [0.8, 0.1]],
        ["1970-01-01T00:00:00", "1970-01-01T00:01:00"],
    )
    assert (test.interval, test.labels.tolist()) == (60_000_000, [0, 1])


def test_pi_statuses_are_missing_and_counted(file):
    said = [
        "Bad Input",
        "I/O Timeout",
        "Scan Off",
        "Calc Failed",
        "[-11059] No Good Data For Calculation",
        "#VALUE!",
    ]
    rows = "".join(
        f"13-Mar-24 00:0{n}:00,{word},ON\n" for n, word in enumerate([*said, "Bad Input", "4.5"])
    )
    readings = read(file(f"Time,flow,pump\n{rows}"))
    np.testing.assert_array_equal(readings.values, [[nan, 1]] * 7 + [[4.5, 1]])
    assert readings.notes["statuses"] == {"flow": dict.fromkeys(said, 1) | {"Bad Input": 2}}


@pytest.mark.parametrize(
    "content",
    [
        "Tag,Timestamp,Value\na,{0},1\nb,{1},5\na,{2},Bad Input\nb,{3},6\n",
        "Timestamp,a,b\n{0},1,\n{1},,5\n{2},Bad Input,\n{3},,6\n",
        "Timestamp,a,Timestamp,b\n{0},1,{1},5\n{2},Bad Input,{3},6\n",
    ],
    ids=["long", "wide", "pairs"],
)
def test_pi_compressed_values_hold_until_they_change(file, content):
    times = [f"2024-03-01T00:{clock}" for clock in ("00:00", "00:07", "03:00", "09:30")]
    check(read(file(content.format(*times))), "ab", [[1, nan], [1, 5], [nan, 5], [nan, 6]], times)


def test_ignition_long(file):
    readings = read(
        file(
            "path,value,quality,timestamp\np/a,1,Good,1700000000000\np/a,2,Good,1700000000000\n"
            "p/b,true,Good,1700000000000\np/a,3,Bad_Stale,1700000060000\n"
            "p/b,false,Good,1700000060000\n"
        )
    )
    check(
        readings, ["p/a", "p/b"], [[2, 1], [nan, 0]], ["2023-11-14T22:13:20", "2023-11-14T22:14:20"]
    )
    assert readings.notes["statuses"] == {"p/a": {"quality Bad_Stale": 1}}


def test_influx(file):
    def table(number, field, host, value):
        return (
            "#group,false,false,true,true,false,false,true,true,true\n#datatype,string,long\n"
            "#default,_result,,\n"
            ",result,table,_start,_stop,_time,_value,_field,_measurement,host\n"
            f",,{number},2024-01-01T00:00:00Z,2024-01-02T00:00:00Z,2024-01-01T08:00:00Z,{value},{field},m,{host}\n\n"
        )

    readings = read(
        file(table(0, "cpu", "a", 1.5) + table(1, "cpu", "b", 2.5) + table(2, "mem", "a", 7))
    )
    check(
        readings, ["cpu{host=a}", "cpu{host=b}", "mem"], [[1.5, 2.5, 7]], ["2024-01-01T08:00:00Z"]
    )


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ('"Time","a","b"\n2024-01-01 08:00:00,1.5,2\n', "utf-8-sig"),
        ('sep=,\r\n"Time","a","b"\r\n2024-01-01 08:00:00,1.5 °C,2\r\n', "utf-8-sig"),
        ("Time\ta\tb\r\n2024-01-01 08:00:00\t1.5\t2\r\n", "utf-16"),
        ("Time\ta\tb\r\n2024-01-01 08:00:00\t1.5\t2\r\n", "utf-16-le"),
        ("Series;Time;Value\na;2024-01-01 08:00:00;1.5\nb;2024-01-01 08:00:00;2\n", "utf-8-sig"),
    ],
)
def test_grafana(file, content, encoding):
    check(read(file(content, encoding=encoding)), "ab", [[1.5, 2]], ["2024-01-01T08:00:00"])


def test_prometheus(file):
    series = [
        ({"__name__": "up", "job": "x", "instance": n}, v)
        for n, v in [("a", ["1", "NaN"]), ("b", ["+Inf", "2"])]
    ]
    result = [
        {"metric": tags, "values": [[1700000000, v[0]], [1700000015.5, v[1]]]} for tags, v in series
    ]
    readings = read(
        file(json.dumps({"status": "success", "data": {"result": result}}), "range.json")
    )
    times = ["2023-11-14T22:13:20", "2023-11-14T22:13:35.500000"]
    check(readings, ["up{instance=a}", "up{instance=b}"], [[1, nan], [nan, 2]], times)


def test_a_folder_joins_its_files_by_name_and_shares_the_date_order(file, tmp_path):
    file("time,a,b\n12/03/2024 00:00,1,2\n", "days/2.csv")
    file("TIME, B ,A\n13/03/2024 00:00,4,3\n", "days/10.csv")
    for source in (tmp_path / "days", tmp_path / "days/*.csv"):
        check(read(source), "ab", [[1, 2], [3, 4]], ["2024-03-12T00:00:00", "2024-03-13T00:00:00"])


def test_files_without_times_are_separate_recordings(file, tmp_path):
    file("1,2\n3,4\n", "runs/a.csv")
    file("5,6\n", "runs/b.csv")
    assert read(tmp_path / "runs").starts.tolist() == [True, False, True]


def test_an_empty_row_keeps_its_step_except_at_the_end(file):
    check(
        read(file("1,2,\n,,\n3,4,\n,,\n\n")), ["sensor_1", "sensor_2"], [[1, 2], [nan, nan], [3, 4]]
    )


def test_a_bar_in_a_cell_is_not_the_separator(file):
    check(read(file("a,b,note\n1,2,x|y|z\n3,4,x|y|z\n")), "ab", [[1, 2], [3, 4]])


def test_sensors_named_like_other_things_stay_sensors(file):
    readings = read(file("time,T (°C),T,signal,value\n2024-01-01,1,2,3,4\n2024-01-02,5,6,7,8\n"))
    assert readings.sensors == ("T (°C)", "T", "signal", "value")
    readings = read(file("time,a,serviced,b\n2024-01-01,1,2023-05-05,2\n"))
    check(readings, "ab", [[1, 2]], ["2024-01-01T00:00:00"])


def test_frames_and_parquet(tmp_path):
    frame = pd.DataFrame(
        {"a": [1, "Bad Input"], "b": [True, False]}, index=pd.date_range("2024-01-01", periods=2)
    )
    frame.astype({"a": str}).to_parquet(tmp_path / "t.parquet")
    for source in (frame, tmp_path / "t.parquet"):
        check(
            read(source), "ab", [[1, 1], [nan, 0]], ["2024-01-01T00:00:00", "2024-01-02T00:00:00"]
        )
    tidy = pl.DataFrame(
        {"timestamp": [datetime(2024, 1, 1)], "a": pl.Series([1.0], dtype=pl.Float32)}
    )
    assert sensorgraph.read(tidy).equals(tidy)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("start,end\n2024-01-01 01:00,2024-01-01 02:00\n", [0, 1, 1, 0]),
        ("start,end\n2024-01-01,2024-01-01\n", [1, 1, 1, 1]),
        ("start,end\n0,1\n", [1, 1, 0, 0]),
        ("time,label\n2024-01-01 03:00,attack\n2024-01-01 00:00,normal\n", [0, -1, -1, 1]),
        ("0\n0\n1\n-999\n", [0, 0, 1, -1]),
    ],
)
def test_labels_from_a_file(file, labels, expected):
    readings = read(file("time,a\n" + "".join(f"2024-01-01 0{hour}:00,1\n" for hour in range(4))))
    assert attach_labels(readings, file(labels, "labels.csv")).labels.tolist() == expected


def test_every_guess_can_be_overridden(file):
    settings = ReadSettings(
        encoding="cp1251",
        separator="~",
        decimal=",",
        header=2,
        time="время",
        time_format="%Y%j %H%M",
        label="флаг",
        label_values={"плохо": "anomalous"},
        states={"пуск": 2},
        missing_values=[-999],
        ignore=["c"],
    )
    readings = read(
        file(
            "x~y~z~v~w~u\nвремя~a~b~c~d~флаг\n2024032 0700~1,234~пуск~9~-999~плохо\n",
            encoding="cp1251",
        ),
        settings,
    )
    check(readings, "abd", [[1.234, 2, nan]], ["2024-02-01T07:00:00"], [1])


@pytest.mark.parametrize(
    ("name", "folder", "entities", "history", "test", "anomalous"),
    [
        ("smd", "smd", 4, 94_780, 94_782, 5_927),
        ("asd", "asd", 6, 51_840, 25_920, 1_295),
        ("batadal", "batadal", 1, 8_761, 4_177, 492),
        ("skab", "skab", 34, 13_600, 23_801, 12_771),
        ("smap", "nasa", 53, 135_183, 427_617, 54_696),
        ("msl", "nasa", 27, 58_317, 73_729, 7_766),
    ],
)
def test_public_sets_have_their_publishers_counts(
    shared, name, folder, entities, history, test, anomalous
):
    pairs = [load() for load in open_dataset(name, shared / "data" / folder).values()]
    counts = np.sum(
        [(1, len(first), len(second), (second.labels == 1).sum()) for first, second in pairs], 0
    )
    assert counts.tolist() == [entities, history, test, anomalous]
