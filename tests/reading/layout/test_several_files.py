"""Folders and zips."""

import gzip
import io
import resource
import subprocess
import sys
import tempfile
import zipfile
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph import SensorgraphError
from tests.reading.tables import LEVELS, START, got, table, write, zipped


def each_in_its_file(folder, wide, clocks=None, suffix=""):
    for index, name in enumerate(LEVELS):
        part = wide.select("time", value=name)
        write(folder / f"{name}{suffix}.csv", clocks[index](part) if clocks else part)
    return folder


def later_by(seconds):
    milliseconds = pl.Series(np.round(np.multiply(seconds, 1000) + np.zeros(120)).astype(int))
    return lambda part: part.with_columns(pl.col("time") + pl.duration(milliseconds=milliseconds))


@pytest.mark.parametrize("lag", [7, 140, -100])
def test_steady_loggers_that_are_out_of_step_share_their_rows(tmp_path, lag):
    jitter = np.random.default_rng(0).uniform(-9, 9, 120)
    assert got(
        each_in_its_file(tmp_path, table(), [later_by(0), later_by(lag), later_by(lag + jitter)])
    ).equals(table())


def test_uneven_clocks_hold_their_values_but_a_steady_one_that_ends_does_not(tmp_path):
    uneven = [later_by(np.random.default_rng(seed).uniform(1, 290, 120)) for seed in (1, 2)]
    found = got(each_in_its_file(tmp_path, table(), [lambda part: part[:60], *uneven]))
    assert (
        found["pressure"].drop_nulls().unique().sort().equals(table()["pressure"].unique().sort())
    )
    assert found["pressure"].null_count() <= 2
    assert found["flow"][:180].null_count() == 0 and found["flow"][190:].is_null().all()


def test_a_slow_sensor_keeps_its_own_rows(tmp_path):
    slow = [later_by(0), later_by(0), lambda part: later_by(20)(part).gather_every(12)]
    found = got(each_in_its_file(tmp_path, table(), slow))
    assert len(found) == 120 and found["temp"].drop_nulls().equals(table()["temp"].gather_every(12))


@pytest.mark.parametrize(
    "cut", [lambda t: (t[:70], t[60:]), lambda t: (t[::2], t[1::2]), lambda t: (t, t)]
)
def test_parts_of_one_recording_stay_one_set_of_sensors(tmp_path, cut):
    for name, part in zip(("jan", "feb"), cut(table())):
        write(tmp_path / f"{name}.csv", part)
    assert got(tmp_path).unique(maintain_order=True).equals(table())


def test_months_of_a_single_value_are_one_sensor(tmp_path):
    for name, part in {"jan": table()[:60], "feb": table()[60:]}.items():
        write(tmp_path / f"{name}.csv", part.select("time", value="flow"))
    assert got(tmp_path).columns == ["time", "value"]


@pytest.mark.parametrize("lag", [0, 40])
def test_like_tables_in_one_folder_are_joined_only_if_the_user_says_so(tmp_path, lag):
    write(tmp_path / "left.csv", table())
    write(tmp_path / "right.csv", later_by(lag)(table(seed=1)))
    with pytest.raises(SensorgraphError, match=r"read.components: true"):
        got(tmp_path)
    assert got(tmp_path, components=True)["right/temp"].equals(table(seed=1)["temp"])


def test_later_files_get_the_names_of_the_history_whatever_their_date_and_length(tmp_path):
    model = sensorgraph.fit(each_in_its_file(tmp_path / "history", table(300)))
    one_row = table(1, start=START + timedelta(days=9))
    later = each_in_its_file(tmp_path / "later", one_row, suffix="_20250322080000")
    for source in (later, zipped(later), one_row):
        assert model.read(source).select(model.sensors).values.tolist() == [
            list(one_row.row(0)[1:])
        ]


def test_files_without_times_are_joined_by_row_or_refused(tmp_path):
    write(tmp_path / "a.csv", table().select("flow"))
    write(tmp_path / "b.csv", table().select("pressure", "temp"))
    assert sensorgraph.read(tmp_path).shape == (120, 3)
    write(tmp_path / "a.csv", table(119).select("flow"))
    with pytest.raises(SensorgraphError, match="no times to join them by"):
        sensorgraph.read(tmp_path)


def packed(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_no_member_is_written_by_its_name_and_nothing_is_left(tmp_path, monkeypatch):
    (scratch := tmp_path / "deep/scratch").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    names = ["../../flow.csv", f"{tmp_path}/pressure.csv", "temp.csv.gz"]
    members = {
        name: table().select("time", sensor).write_csv().encode()
        for name, sensor in zip(names, LEVELS)
    }
    members |= {
        names[2]: gzip.compress(members[names[2]]),
        "__MACOSX/._temp.csv": b"\0",
        "README.md": b"# Data",
    }
    (tmp_path / "data.zip").write_bytes(packed(members))
    assert got(tmp_path / "data.zip").select(table().columns).equals(table())
    assert [file.name for file in tmp_path.rglob("*") if file.is_file()] == ["data.zip"]


PADDING = b"a,b\n" + b"1,2\n" * 10_000_000
BAD_ZIPS = {
    "one huge member": (lambda: packed({"a.csv": PADDING * 3}), "decompressed size"),
    "many members": (lambda: packed({f"{n}.csv": PADDING for n in range(3)}), "decompressed size"),
    "gzip within": (
        lambda: packed(dict.fromkeys(map(str, range(40)), gzip.compress(PADDING))),
        "decompressed size",
    ),
    "zip within": (lambda: packed({"a.zip": packed({"a.csv": PADDING})}), "within an archive"),
    "bzip2": (lambda: packed({"a.csv": "a\n1\n"}, zipfile.ZIP_BZIP2), "not packed with deflate"),
    "countless members": (
        lambda: packed(dict.fromkeys(map(str, range(20_001)), "")),
        "limit of 20,000",
    ),
    "a false size": (
        lambda: packed({"a": PADDING}).replace(len(PADDING).to_bytes(4, "little"), bytes(4)),
        "damaged",
    ),
    "empty": (lambda: packed({}), "no data files"),
    "a bad member": (
        lambda: packed({"in/a.csv": "time,a\n"}),
        "bad.zip/in/a.csv: there is a header",
    ),
}


@pytest.mark.parametrize("case", BAD_ZIPS)
def test_a_bad_zip_is_refused_under_a_cap_on_memory(tmp_path, case):
    make, cause = BAD_ZIPS[case]
    (tmp_path / "bad.zip").write_bytes(make())
    script = "import sensorgraph; sensorgraph.read('bad.zip')"
    said = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20)),
    ).stderr.splitlines()[-1]
    assert "SensorgraphError: bad.zip" in said and cause in said
