import contextlib
import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.reading.label_files import attach_labels
from sensorgraph.reading.read import read

GOOD = b"time,a,b,label\n" + b"".join(b"2024-01-01 00:%02d:00,1.5,%d,0\n" % (n, n) for n in range(20))
AUTUMN = ["02:00", "02:30", "02:00", "02:30", *(f"{hour:02}:00" for hour in range(3, 15))]


def parquet():
    buffer = io.BytesIO()
    pl.read_csv(GOOD).write_parquet(buffer)
    return buffer.getvalue()


CASES = {
    "empty": (b"", "empty"),
    "blank": (b"\n \n", "empty"),
    "header only": (b"time,a,b\n", "header but no rows"),
    "binary": (np.random.default_rng(0).bytes(4000), "binary"),
    "truncated": (GOOD[:-6], "line 21 has 2 fields.*truncated"),
    "truncated gzip": (gzip.compress(GOOD)[:-20], "truncated"),
    "truncated parquet": (parquet()[:-40], "truncated"),
    "truncated xlsx": (b"PK\x03\x04" + bytes(50), "truncated"),
    "truncated json": (b'{"data": {"result": [', "truncated"),
    "short row": (GOOD.replace(b"1.5,3,", b"3,"), "line 5 has 3 fields"),
    "long row": (GOOD.replace(b"1.5,3,", b"1,5,3,"), "line 5 has 5 fields"),
    "json without records": (b'{"a": [1, 2]}', "no records"),
    "json with two tables": (b'{"a": [{"v": 1}], "b": [{"v": 2}]}', "any of 'a', 'b'"),
    "json with a name twice": (b'{"a": 1, "a": 2}', "'a' twice"),
    "json with a list": (b'[{"a": 1, "b": [1, 2]}]', "record 1.*not a single value"),
    "deep json": (b"[" * 100_000, "nested too deeply"),
    "no sensors": (b"time,label\n2024-01-01,0\n", "no column holds sensor values"),
    "day or month": (b"time,a\n01/02/2024 00:00,1\n02/02/2024 00:00,2\n", "line 2.*read.day_first"),
    "no such date": (GOOD.replace(b"01-01 00:07", b"02-30 00:07"), "line 9.*not a date"),
    "comma": (b'a,b\n"1,234",1\n"5,678",2\n', "read.decimal"),
    "mixed marks": (b"a;b\n1,5;2,5\n1.5;2,5\n", "line 3.*read.decimal"),
    "mixed units": (b"a,b\n900 MiB,1\n1.1 GiB,2\n", "line 3.*MiB"),
    "mixed zones": (b"time,a\n2024-01-01T00:00Z,1\n2024-01-01T01:00,2\n", "no UTC offset"),
    "repeated hour": (b"time,a\n" + "".join(f"2024-10-27 {t},1\n" for t in AUTUMN).encode(), "read.timezone"),
    "label word": (GOOD.replace(b",3,0", b",3,maybe"), "line 5.*read.label_values"),
    "label sign": (b"a,label\n1.5,1\n2.5,-1\n", "read.label_values"),
    "code page": ("время,давление\n1,2\n".encode("cp1251"), "read.encoding"),
    "too wide": (b",".join([b"1"] * 6000) + b"\n", "limit of 5,000"),
    "gzip bomb": (gzip.compress(b"a,b\n" + b"1,2\n" * 30_000_000, 6), "decompressed size"),
}


@pytest.mark.parametrize("case", CASES)
def test_one_message_names_the_file_and_the_cause(tmp_path, case):
    content, cause = CASES[case]
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(SensorgraphError, match=f"bad.csv: .*{cause}"):
        read(tmp_path / "bad.csv")


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(st.integers(0, len(GOOD)), st.integers(0, 30), st.text('",;\n\r :-/e.#x9é', max_size=4)), max_size=4
    )
)
def test_damage_is_read_or_refused_but_never_crashes(edits):
    content = GOOD
    for start, length, text in edits:
        content = content[:start] + text.encode() + content[start + length :]
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(SensorgraphError):
        Path(folder, "t.csv").write_bytes(content)
        assert 0 < len(read(Path(folder, "t.csv"))) <= content.count(b"\n") + content.count(b"\r") + 1


def test_labels_must_fit_the_rows(tmp_path):
    (tmp_path / "t.csv").write_bytes(GOOD)
    (tmp_path / "labels.txt").write_text("0\n1\n")
    with pytest.raises(SensorgraphError, match="2 labels for the 20 rows"):
        attach_labels(read(tmp_path / "t.csv"), tmp_path / "labels.txt")


def test_two_machines_are_not_merged(tmp_path):
    (tmp_path / "one.csv").write_bytes(GOOD)
    (tmp_path / "two.csv").write_bytes(GOOD.replace(b"1.5", b"7.5"))
    with pytest.raises(SensorgraphError, match="other values"):
        read(tmp_path)
    with pytest.raises(SensorgraphError, match="repeat a time"):
        sensorgraph.fit(pl.DataFrame({"time": 1700000000 + np.arange(200) // 2, "a": np.arange(200.0)}))


def test_stray_timestamps_are_left_out_if_few_and_cannot_blow_up_resampling(caplog):
    frame = pl.DataFrame({"time": [*range(50), *range(1700000000, 1700001000)], "a": np.sin(np.arange(1050.0) / 40)})
    assert sensorgraph.fit(frame[49:], prepare={"resample": "10s"}).preparation.period[0].startswith("2023")
    assert "far from all other rows: '1970-01-01T00:00:49'" in caplog.text
    with pytest.raises(SensorgraphError, match=r"from 1970-01-01.*over the limit"):
        sensorgraph.fit(frame, prepare={"resample": "10s"})
