import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensorgraph.core.readings import Readings
from sensorgraph.core.states import code_of
from sensorgraph.core.time import now, tick_of
from sensorgraph.history.journal import Journal
from sensorgraph.history.parquet_store import ParquetStore
from sensorgraph.history.progress import progress_of
from sensorgraph.history.row_store import RowStore, history_lock
from sensorgraph.reading.raw import read_raw
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.paths import AssetPaths

START, MINUTE = tick_of("2025-03-01"), 60_000_000
MODES = {"Idle": code_of("idle"), "Busy": code_of("busy")}


def made(count):
    """With names that the reader would take for something else in a file."""
    modes = np.array(list(MODES.values()))[np.arange(count) // 3 % 2]
    values = np.column_stack([np.arange(count), np.random.default_rng(0).normal(size=count), modes])
    return Readings(
        ("id", "value", "tag"), values, START + np.arange(count) * MINUTE, states={"tag": MODES}
    )


def collection_in(root, **reading):
    return RowStore(AssetPaths(root, "plant"), ReadSettings(**reading), Journal(root))


def keep(store, rows):
    intake = store.judge(rows)
    with store.writing() as entry:
        times = sorted([*intake.new.clock.tolist(), *intake.past.clock.tolist()])
        store.keep(entry, intake)
        store.rescore(entry, [(tick, 1.0, 2.0, False, "ok", None) for tick in times], utc=False)


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 59), st.integers(1, 9), st.booleans()), max_size=20))
def test_whatever_comes_again_or_out_of_order_each_row_is_kept_once(tmp_path_factory, batches):
    store, rows = collection_in(tmp_path_factory.mktemp("kept")), made(60)
    for start, count, shelves in [*batches, (0, 60, False), (0, 60, False)]:
        keep(store, rows.take(slice(start, start + count)))
        if shelves:
            store.flush()
    for _ in ("some wait", "all are shelved"):
        np.testing.assert_array_equal(store.rows(0, 1 << 60, False).values, rows.values)
        assert (
            store.scores(0, 1 << 60, False)["timestamp"].dt.epoch("us").to_list()
            == rows.clock.tolist()
        )
        store.flush()
    history = read(store.paths.raw / "train")
    np.testing.assert_array_equal(history.values[np.argsort(history.clock)], rows.values)


def test_a_hundred_files_stay_few_and_none_is_changed(tmp_path):
    parquet, frame, seen, written = ParquetStore(tmp_path), made(1000).to_frame(), {}, 0
    for part in frame.iter_slices(10):
        parquet.add(part)
        for file in tmp_path.iterdir():
            written += 0 if file.name in seen else len(pl.read_parquet(file))
            assert seen.setdefault(file.name, file.stat().st_mtime_ns) == file.stat().st_mtime_ns
        assert len(parquet.partitions()) <= 16
    assert parquet.read(0, 1 << 60, False).equals(frame) and written < 6 * len(frame)


@pytest.mark.parametrize("victim", [(Journal, "drop"), (Path, "unlink")])
def test_a_kill_while_shelving_loses_and_doubles_nothing(tmp_path, monkeypatch, victim):
    store, rows = collection_in(tmp_path), made(90)
    real = getattr(*victim)

    def killed(subject, *arguments, **options):
        if isinstance(subject, Path) and subject.suffix != ".parquet":
            return real(subject, *arguments, **options)
        raise KeyboardInterrupt

    for start in range(0, 90, 10):
        keep(store, rows.take(slice(start, start + 10)))
        if start == 70:  # the eighth file, which sets off a merge
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(*victim, killed)
                store.flush()
            assert len(store.rows(0, 1 << 60, False)) == 80
        else:
            store.flush()
    assert read(store.paths.collected).clock.tolist() == rows.clock.tolist()


def test_only_rows_that_can_follow_the_users_files_join_them(tmp_path):
    store, rows = collection_in(tmp_path), made(40).select(["value"])
    (store.paths.raw / "train").mkdir(parents=True)
    rows.take(slice(30)).to_frame().write_csv(store.paths.raw / "train/export.csv")
    assert store.newest() == "2025-03-01T00:29:00"
    assert "time zone" in store.clock_mismatch(
        replace(rows, utc=True)
    ) and not store.clock_mismatch(rows)

    keep(store, replace(rows, values=rows.values + 5))  # they disagree with the export
    keep(store, replace(rows.take(slice(1)), time=np.array([tick_of("2099-01-01")])))
    with history_lock(tmp_path):
        store.flush_if_due(at_once=True)
    assert not store.history.partitions()
    store.flush_if_due(at_once=True)
    assert sorted(read(store.paths.raw / "train").clock) == rows.clock.tolist()


def test_a_tag_that_is_logged_on_change_keeps_its_value(tmp_path):
    store, rows = collection_in(tmp_path, on_change=True), made(4)
    keep(store, rows.take(slice(2)))
    later = store.judge(rows.take(slice(2, None)).select(["value"])).new
    assert later.select(["id"]).values.tolist() == [[1], [1]]


def test_a_correction_takes_the_place_of_its_cells_wherever_the_row_is(tmp_path):
    store, rows = collection_in(tmp_path), made(40)
    store.add(rows.take(slice(20)))
    store.flush()
    store.add(rows.take(slice(20, None)))
    mended = (
        replace(rows, values=rows.values + np.array([0, 5, 0]))
        .take(np.array([3, 30]))
        .select(["value"])
    )
    assert store.add(mended).outcomes.tolist() == ["corrected"] * 2
    assert store.add(mended).outcomes.tolist() == ["repeated"] * 2
    rows.values[[3, 30], 1] += 5
    np.testing.assert_array_equal(store.rows(0, 1 << 60, False).values, rows.values)
    store.flush()
    np.testing.assert_array_equal(read(store.paths.raw / "train").values, rows.values)
    assert store.state.counts == {"new": 40, "corrected": 2, "repeated": 2, "dropped": 0}


@pytest.mark.parametrize("wrong", ["2099-01-01", "1970-01-01", "2025-03-01T10:00"])
def test_a_wrong_date_in_the_users_files_keeps_no_row_out(tmp_path, wrong):
    store, rows = collection_in(tmp_path), made(60).select(["value"])
    (store.paths.raw / "train").mkdir(parents=True)
    export = rows.take(np.arange(30))
    export.time[7] = tick_of(wrong)
    export.to_frame().write_csv(store.paths.raw / "train/export.csv")
    assert (
        store.fetched() == rows.clock[29] and len(store.add(rows.take(slice(30, None))).new) == 30
    )
    store.flush()
    history = read_raw(store.paths.raw, ReadSettings())["train"]
    assert set(history.clock) - {tick_of("2025-03-01T10:00")} == set(np.delete(rows.clock, 7))


def test_a_true_gap_is_believed_once_rows_follow_it_or_the_time_has_passed(tmp_path):
    store, rows = collection_in(tmp_path), made(1000)
    store.add(rows.take(slice(20)))
    outcomes = [store.add(rows.take(slice(row, row + 1))).outcomes[0] for row in (300, 301, 302)]
    assert outcomes == ["early", "early", "new"] and store.state.counts == {"new": 23}
    store.note(heard=time.time() - 600 * 60)
    assert store.add(rows.take(slice(900, 901))).outcomes.tolist() == ["new"]


def test_a_row_that_is_dated_now_never_waits(tmp_path):
    store, rows = collection_in(tmp_path), replace(made(21), utc=True)
    store.add(rows.take(slice(20)))
    assert store.add(
        replace(rows.take(slice(20, 21)), time=np.array([now()]))
    ).outcomes.tolist() == ["new"]


def test_a_merge_does_not_hide_that_a_file_has_gone(tmp_path):
    store, rows = collection_in(tmp_path), made(100)
    for start in range(0, 100, 10):
        store.add(rows.take(slice(start, start + 10)))
        store.flush()
        if start == 30:
            (gone := store.history.partitions()[1].path).unlink()
    assert len(store.history.partitions()) < 4 and [
        loss.partition.path for loss in store.inventory.losses()
    ] == [gone]


def test_one_old_value_is_no_collected_history(tmp_path):
    store, rows = collection_in(tmp_path), made(61)
    store.add(replace(rows.take(slice(1)), time=rows.time[:1] - 20 * 1440 * MINUTE))
    store.add(rows)
    assert progress_of(store, "7d").share == pytest.approx(1 / (7 * 24))


def test_a_true_row_takes_the_place_of_a_wrong_one_that_waits_for_its_time(tmp_path):
    store, rows = collection_in(tmp_path), made(200)
    store.add(rows.take(slice(20)))
    store.add(replace(rows.take(slice(20, 21)), time=rows.time[150:151]))
    for part in (slice(150, 151), slice(20, 150), slice(151, None)):
        store.add(rows.take(part))
    np.testing.assert_array_equal(store.rows(0, 1 << 60, False).values, rows.values)
    assert store.state.counts == {"new": 200, "refused": 1}
