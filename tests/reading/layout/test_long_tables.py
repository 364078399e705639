"""Long tables are known by their shape, and wide ones are not taken for them."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph import SensorgraphError
from tests.reading.tables import LEVELS, got, long, table, write

ROW = pl.int_range(pl.len())


def jittered(frame):
    late = np.random.default_rng(0).integers(0, 100_000, len(frame))
    return frame.with_columns(pl.col("time") + pl.duration(milliseconds=pl.Series(late)))


@pytest.mark.parametrize("by_time", [True, False])
@pytest.mark.parametrize("tags", [["a", "b", "c"], [7, 8, 12]])
def test_series_need_no_shared_times_and_no_known_names(tmp_path, by_time, tags):
    wide = table(1200)  # so that the first thousand records may all be of one series
    records = jittered(long(wide, False)).select(
        "time", k=pl.col("tag").replace_strict(list(LEVELS), tags), x="value"
    )
    found = got(
        write(tmp_path / "t.csv", records.sort("time") if by_time else records), on_change=False
    )
    assert [found[str(tag)].drop_nulls().to_list() for tag in tags] == [
        wide[name].to_list() for name in LEVELS
    ]


@pytest.mark.parametrize("machines", [["left", "right"], [1, 2], [1.0, 2.0]])
@pytest.mark.parametrize("order", ["time", "m"])
def test_each_machine_has_each_measure(tmp_path, machines, order):
    tables = [table(1100, seed) for seed in (0, 1)]
    records = pl.concat(
        one.with_columns(m=pl.lit(name), site=pl.lit("x")) for one, name in zip(tables, machines)
    )
    found = got(write(tmp_path / "t.csv", records.sort(order, maintain_order=True)))
    assert found.width == 7
    assert found[f"pressure{{m={machines[1]}}}".replace(".0", "")].equals(tables[1]["pressure"])


def test_entities_that_never_overlap_are_not_merged(tmp_path):
    records = long(table(), False, ("time", "entity_id", "state")).with_columns(
        pl.col("time") + pl.duration(days=ROW)
    )
    assert (
        got(write(tmp_path / "t.csv", records.write_csv().replace("\n", ",\n"))).columns
        == table().columns
    )


def test_a_number_beside_a_named_tag_tells_series_apart(tmp_path):
    records = pl.concat(
        long(table(seed=core)).with_columns(core=core, limit=ROW % 7 + 0.5) for core in (0, 1)
    )
    found = got(write(tmp_path / "t.csv", records))
    assert found.width == 7 and found["temp{core=1}"].equals(table(seed=1)["temp"])


RANDOM = np.random.default_rng(1)
WIDE = {
    "a mode": table().with_columns(mode=np.repeat(["fill", "heat", "drain"] * 4, 10)),
    "a mode and one sensor": table().select(
        "time", "flow", mode=np.repeat(["fill", "heat"] * 6, 10)
    ),
    "the wind": table().with_columns(
        wind=pl.Series(RANDOM.choice(["north", "south", "west"], 120))
    ),
    "whole numbers": table().with_columns(
        cpu=pl.Series(RANDOM.integers(0, 4, 120)), signal=ROW % 3
    ),
    "an uneven clock": jittered(table()).with_columns(users=pl.Series(RANDOM.integers(0, 4, 120))),
    "coarse times": table().with_columns(pl.col("time").dt.truncate("1h"), tick=ROW % 12),
    "each row twice": pl.concat([table().with_columns(valve=ROW % 2)] * 2),
    "a count of hours": table().with_columns(hours=ROW),
    "an alarm bit": table().with_columns((ROW // 100).alias("Pump 2 fault")),
}


@pytest.mark.parametrize("case", WIDE)
def test_a_wide_table_stays_wide(tmp_path, case):
    found = got(write(tmp_path / "t.csv", WIDE[case]))
    assert (found.columns, len(found)) == (WIDE[case].columns, len(WIDE[case]))


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("Validity", 1, 0),
        ("is_valid", "true", "false"),
        ("Questionable", "False", "True"),
        ("quality", 1, 0),
        ("quality", "1,0E+00", "0,0E+00"),
        ("quality", 0, 1),
        ("quality", 192, 0),
        ("quality", 216, 64),
        ("QualityCode", "0x80", "0x4C"),
        ("StatusCode", 0, 0x80320000),
        ("StatusCode", "0x00000000", "0x40900000"),
        ("status", "Good", "Uncertain"),
        ("dataintegrity", 192, 500 + 12),
        ("Zustand", "OK", "gestört"),
    ],
)
def test_a_bad_quality_is_a_missing_value(tmp_path, column, good, bad):
    quality = pl.when(ROW % 30 == 3).then(pl.lit(bad)).otherwise(pl.lit(good)).alias(column)
    found = got(
        write(
            tmp_path / "t.csv",
            long(table(), names=("time", "Punkt", "Menge")).with_columns(quality),
        )
    )
    assert found.null_count().row(0) == (0, 12, 0, 0)


def test_a_tags_own_file_has_its_quality_applied_and_a_dead_one_does_not_turn_good(tmp_path):
    for name, quality in {"flow": pl.when(ROW < 9).then(0).otherwise(192), "temp": 0}.items():
        write(tmp_path / f"{name}.csv", table().select("time", value=name, quality=quality))
    assert got(tmp_path).null_count().to_dicts() == [{"time": 0, "flow": 9, "temp": 120}]


def test_a_day_with_one_series_is_read_like_the_other_days(tmp_path):
    names = ("time", "what", "x")
    write(tmp_path / "1.csv", long(table(), names=names))
    write(
        tmp_path / "2.csv",
        long(table().select(pl.col("time") + timedelta(days=1), "flow"), names=names),
    )
    assert got(tmp_path).null_count().to_dicts() == [
        {"time": 0, "flow": 0, "pressure": 120, "temp": 120}
    ]


def test_one_moment_is_scored_as_the_history_was_read(tmp_path):
    machines = pl.concat(
        table(300, seed).with_columns(m=seed, quality=192) for seed in (1, 2)
    ).sort("time")
    model = sensorgraph.fit(write(tmp_path / "history.csv", machines))
    later = model.read(write(tmp_path / "later.csv", machines[-2:].with_columns(quality=0)))
    assert sorted(later.sensors) == sorted(model.sensors) and np.isnan(later.values).all()


def test_without_its_time_a_long_table_is_refused(tmp_path):
    with pytest.raises(SensorgraphError, match="needs a time column"):
        sensorgraph.read(write(tmp_path / "t.csv", long(table())), time="none")


def test_the_advice_on_repeated_times_fits_their_cause():
    with pytest.raises(SensorgraphError, match="too coarse"):
        sensorgraph.fit(table(600).with_columns(pl.col("time").dt.truncate("1h")))
    with pytest.raises(SensorgraphError, match=r"Several series.*sensor_column`\.$"):
        sensorgraph.fit(long(table(600)).drop("tag"))
