"""One table is written in every layout that is read, and comes back."""

import json
import tempfile
from datetime import timedelta
from pathlib import Path

import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.reading.tables import LEVELS, START, got, long, records, table, write, zipped

SENSORS = list(LEVELS)
IDS = {"flow": 101, "pressure": 102, "temp": 205}


def stamped(wide, pattern):
    return wide.with_columns(pl.col("time").dt.strftime(pattern))


def in_parts(wide, **patterns):
    return wide.select(
        *(pl.col("time").dt.strftime(pattern).alias(name) for name, pattern in patterns.items()),
        *SENSORS,
    )


def in_file(make, **options):
    return lambda wide, folder: write(folder / "export.csv", make(wide), **options)


def body(wide, separator=","):
    return wide.write_csv(include_header=False, separator=separator)


def by_sensor(path, column=None):
    def layout(wide, folder):
        for name in SENSORS:
            for number, half in enumerate([wide[:30], wide[30:]], 1):
                part = half.select("time", pl.col(name).alias(column or name))
                write(folder / "data" / path.format(name=name, number=number), part)
        return folder / "data"

    return layout


def by_component(wide, folder):
    write(folder / "pump/pump.csv", wide.select("time", Sensor0="flow", Sensor1="pressure"))
    write(folder / "motor/motor.csv", wide.select("time", Sensor0="temp"))
    return folder


def series(wide):
    seconds = wide["time"].dt.epoch("s")
    return [
        {"metric": {"__name__": n}, "values": [[t, str(v)] for t, v in zip(seconds, wide[n])]}
        for n in SENSORS
    ]


def influx(wide):
    rows = (
        f",,0,{time.isoformat()}Z,{value},{tag},plant"
        for time, tag, value in long(wide, False).iter_rows()
    )
    return "\n".join([",result,table,_time,_value,_field,_measurement", *rows])


def binary(method):
    def layout(wide, folder):
        with (folder / "export").open("wb") as stream:
            getattr(wide, method)(stream)
        return folder / "export"

    return layout


# name: how it is written, and the names that its sensors then have
LAYOUTS = {
    "wide": in_file(lambda wide: wide),
    "newest first": in_file(lambda wide: wide.reverse()),
    "parquet": binary("write_parquet"),
    "xlsx": binary("write_excel"),
    "no header": (in_file(body), ["sensor_2", "sensor_3", "sensor_4"]),
    "pairs": in_file(
        lambda w: (
            "Time,flow,Time,pressure,Time,temp\n"
            + body(w.select(a="time", b="flow", c="time", d="pressure", e="time", f="temp"))
        )
    ),
    "row numbers": in_file(lambda wide: wide.with_row_index("Anz.", 7)),
    "ids": in_file(
        lambda wide: wide.with_columns(entry_id=pl.int_range(pl.len()) * 3, stationId=17)
    ),
    "preamble": in_file(
        lambda w: (
            "Logger\t7\nRate\t1\t1\t1\nUnit\tl\tbar\tK\nGain\t2\t2\t2\n\n"
            "when\tflow\tpressure\ttemp\n" + body(w, "\t")
        )
    ),
    "limits under the header": in_file(
        lambda w: "time,flow,pressure,temp\nLow,0,0,0\nUnit,l,bar,K\n" + body(w)
    ),
    "groups above": (
        in_file(lambda w: ",pump,,motor\ntime,in,out,in\n" + body(w)),
        ["pump in", "out", "motor in"],
    ),
    "groups below": (
        in_file(lambda w: "time,pump,,motor\n,in,out,in\n" + body(w)),
        ["pump in", "pump out", "motor in"],
    ),
    "repeated names": (in_file(lambda wide: "time,a,A,a\n" + body(wide)), ["a", "A (2)", "a (3)"]),
    "registers for names": (
        in_file(lambda wide: "time,1.8.0,2.8.0,16.7.0\n" + body(wide)),
        ["1.8.0", "2.8.0", "16.7.0"],
    ),
    "channels for names": (
        in_file(lambda wide: "Uhr,101,102,205\n" + body(wide)),
        ["101", "102", "205"],
    ),
    "stray tab": in_file(lambda wide: wide.write_csv(separator=";").replace("\n", ";x\t1\n")),
    "unpadded": in_file(lambda wide: stamped(wide, "%-d %b %Y %-H:%-M:%-S")),
    "short year": in_file(lambda wide: stamped(wide, "%d%b%y:%H:%M:%S")),
    "zone": in_file(
        lambda w: stamped(
            w.with_columns(pl.col("time") + timedelta(hours=2)), "%a %b %d %T CEST %Y"
        )
    ),
    "parts": in_file(
        lambda w: in_parts(
            w, Jahr="%Y", Monat="%-m", Tag="%-d", Stunde="%-H", Minute="%-M", Sekunde="%S"
        )
    ),
    "day of the year": in_file(lambda wide: in_parts(wide, year="%Y", DOY="%-j", time="%T")),
    "date and parts": in_file(
        lambda wide: in_parts(wide, date="%F", hour="%-H", minute="%M", second="%S")
    ),
    "one run of digits": in_file(lambda wide: in_parts(wide, MESS_DATUM="%Y%m%d%H%M%S")),
    "digits, without a name": in_file(lambda wide: in_parts(wide, x="%Y%m%d%H%M%S000")),
    "two runs of digits": in_file(lambda wide: in_parts(wide, Date="%Y%m%d", Time="%H%M%S")),
    "milliseconds after a colon": in_file(lambda wide: stamped(wide, "%F %T:000")),
    "a status for each": in_file(
        lambda w: w.select(
            "time",
            "flow",
            pl.lit("OK").alias("flow_Status"),
            "pressure",
            "temp",
            pl.lit(192).alias("temp Q"),
        )
    ),
    "long, with an id and a name": in_file(
        lambda w: long(w).select(
            "time", PointId=pl.col("tag").replace_strict(IDS), Description="tag", x="value"
        )
    ),
    **{
        f"long, with {name}": in_file(
            lambda w, name=name: long(w, names=("at", "tag", "Wert")).with_columns(
                pl.lit(0).alias(name)
            )
        )
        for name in ("Status", "DataStatus", "value_status_id", "Qual")
    },
    "long": in_file(long),
    "long, other names": in_file(lambda wide: long(wide, names=("Zeit", "Messstelle", "Menge"))),
    "long, by tag": in_file(
        lambda w: long(w, False, ("at", "what", "x")).with_columns(unit=pl.col("what").str.head(1))
    ),
    "long, numbers for tags": (
        in_file(
            lambda w: long(w, names=("at", "k", "x")).with_columns(pl.col("k").replace_strict(IDS))
        ),
        ["101", "102", "205"],
    ),
    "long, two keys": (
        in_file(
            lambda w: (
                long(w)
                .select("time", a=pl.col("tag") == "temp", b=pl.col("tag") == "pressure", x="value")
                .with_columns(pl.col("a", "b").cast(pl.Int8) + 1)
            )
        ),
        ["1{b=1}", "1{b=2}", "2{b=1}"],
    ),
    "long, with quality": in_file(
        lambda w: long(w, names=("at", "VarName", "VarValue")).with_columns(Validity=1)
    ),
    "long, with an epoch under another name": in_file(
        lambda w: long(w).select(
            item="tag",
            clock=pl.col("time").dt.epoch("s"),
            value="value",
            ns=pl.int_range(pl.len()) * 7,
        )
    ),
    "json lines": in_file(lambda wide: wide.write_ndjson()),
    "json array": in_file(lambda wide: json.dumps(records(wide), indent=1)),
    "json, long, in an envelope": in_file(
        lambda wide: json.dumps({"count": 1, "data": records(long(wide))})
    ),
    "json, nested": (
        in_file(lambda wide: wide.select("time", pl.struct(SENSORS).alias("pump")).write_ndjson()),
        [f"pump.{name}" for name in SENSORS],
    ),
    "prometheus": in_file(lambda wide: json.dumps({"data": {"result": series(wide)}})),
    "prometheus, bare": in_file(lambda wide: json.dumps(series(wide))),
    "influx": in_file(influx),
    "a folder for each sensor": by_sensor("{name}/part{number}.csv"),
    "a folder for each value": by_sensor("{name}/part{number}.csv", "value"),
    "a file for each value and month": by_sensor("{name}_2025-0{number}.csv", "value"),
    "a folder for each month": by_sensor("2025-0{number}/{name}.csv", "value"),
    "zip": lambda wide, folder: zipped(by_sensor("{name}-{number}.csv", "value")(wide, folder)),
    "components": (by_component, ["pump/Sensor0", "pump/Sensor1", "motor/Sensor0"]),
}


@pytest.mark.parametrize("name", LAYOUTS)
@settings(max_examples=5, phases=[Phase.generate])
@given(
    seed=st.integers(0, 999),
    rows=st.sampled_from([60, 200, 1100]),
    seconds=st.sampled_from([1, 60, 3600]),
    days=st.integers(-400, 400),
)
def test_the_table_comes_back(name, seed, rows, seconds, days):
    layout, names = LAYOUTS[name] if isinstance(LAYOUTS[name], tuple) else (LAYOUTS[name], SENSORS)
    wide = table(rows, seed, timedelta(seconds=seconds), START + timedelta(days=days))
    with tempfile.TemporaryDirectory() as folder:
        found = got(layout(wide, Path(folder)))
    assert sorted(found.columns) == sorted(["time", *names])
    assert found.select("time", *names).rows() == wide.rows()
