import contextlib
import gzip
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.reading.label_files import attach_labels
from sensorgraph.reading.read import read
from tests.workspaces import Workspace

GOOD = b"time,a,b,label\n" + b"".join(
    b"2024-01-01 00:%02d:00,1.5,%d,0\n" % (n, n) for n in range(20)
)
AUTUMN = ["02:00", "02:30", "02:00", "02:30", *(f"{hour:02}:00" for hour in range(3, 15))]


def parquet(column=None):
    buffer = io.BytesIO()
    (pl.read_csv(GOOD) if column is None else column.to_frame()).write_parquet(buffer)
    return buffer.getvalue()


def damaged_workbook():
    pl.read_csv(GOOD).write_excel(buffer := io.BytesIO())
    return buffer.getvalue()[:60] + bytes(40) + buffer.getvalue()[100:]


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
    "repeated hour": (
        b"time,a\n" + "".join(f"2024-10-27 {t},1\n" for t in AUTUMN).encode(),
        "read.timezone",
    ),
    "label word": (GOOD.replace(b",3,0", b",3,maybe"), "line 5.*read.label_values"),
    "label sign": (b"a,label\n1.5,1\n2.5,-1\n", "read.label_values"),
    "code page": ("время,давление\n1,2\n".encode("cp1251"), "read.encoding"),
    "readings lost under NUL bytes": (
        GOOD.replace(b"5,3,0\n2024-01-01 00:04:00,1.", bytes(99)),
        "line 5 has a NUL byte",
    ),
    "a damaged first time": (
        GOOD.replace(b"2024-01-01 00:00:00", b"2024-01-0"),
        "line 2.*is not a date",
    ),
    "a damaged last time": (
        GOOD.replace(b"2024-01-01 00:19:00", b"1704068340"),
        "line 21.*is not a time",
    ),
    "parts that make no date": (
        b"year,month,a\n2024,1,1.5\n2024,2,2.5\n",
        "'year', 'month' may be the time.*`read.time`",
    ),
    "a clock under another name": (
        b"a,x\n" + b"".join(b"1.5,%d\n" % (1700000000 + 60 * n) for n in range(20)),
        "'x' may be the time.*`read.time`",
    ),
    "cut off within a time": (GOOD[:-22], "line 21 has 1 fields.*truncated"),
    "digits of another script": (
        GOOD.replace(b"00:07:00", "00:0٣:00".encode()),
        "line 9.*is not a time",
    ),
    "an endless integer": (b'[{"time": ' + b"9" * 5000 + b', "a": 1}]', "record 1.*is not a time"),
    "a damaged workbook": (damaged_workbook(), "truncated or damaged"),
    "no hour": (b"Date,Time,a\n9/25/2017,00:00.0,1\n", "line 2.*`read.start`"),
    "a header with another separator": (
        b"time;a;b\n" + GOOD.partition(b"\n")[2],
        "line 1 looks like a header.*`read.header`",
    ),
    "damaged Parquet": (
        parquet().replace(b"\x28\xb5\x2f\xfd", b"\x28\xb5\x2f\xfd\x00"),
        "truncated or damaged",
    ),
    "half an emoji": (
        b'[{"metric": {}, "values": [[1741852800, "4\\ud83d"]]}]',
        "half of a character",
    ),
    "a date out of range": (
        parquet(pl.Series("t", [0, 2 * 10**18]).cast(pl.Datetime)),
        "years 1 to 9999",
    ),
    "too wide": (b",".join([b"1"] * 6000) + b"\n", "limit of 5,000"),
}


@pytest.mark.parametrize("case", CASES)
def test_one_message_names_the_file_and_the_cause(tmp_path, case):
    content, cause = CASES[case]
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(SensorgraphError, match=f"bad.csv: .*{cause}"):
        read(tmp_path / "bad.csv")


def test_a_file_that_ends_on_an_opening_quote_is_read(tmp_path):
    (tmp_path / "t.csv").write_bytes(b'"1","2","')
    assert read(tmp_path / "t.csv").values[0, :2].tolist() == [1, 2]


def test_no_damaged_byte_of_a_parquet_file_crashes(tmp_path):
    pl.DataFrame({"a": [0.5, None, 1.5] * 9}).write_parquet(tmp_path / "t")
    whole, refused = (tmp_path / "t").read_bytes(), 0
    for place in range(4, 80):  # the pages' headers. With the lowest bit set, a count is negative
        (tmp_path / "t").write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            read(tmp_path / "t")
        except SensorgraphError as error:
            refused += error.__cause__ is None
    assert refused > 10


def test_tags_with_their_own_times_may_have_a_ragged_line(tmp_path):
    lines = [
        f"2025-04-14 06:00:{second:02},{second},2025-04-14 06:{second:02}:00,1\n"
        for second in range(20)
    ]
    (tmp_path / "t.csv").write_text(
        "a Time,a Value,b Time,b Value\n" + "".join(lines) + "2025-04-14 06:00:20,20,,,,"
    )
    assert np.nanmax(read(tmp_path / "t.csv").values) == 20


def far_cell(file):
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "time"), sheet.write("XFD1048576", 1)


def one_text_in_many_cells(file):
    with xlsxwriter.Workbook(file) as book:
        book.add_worksheet().write_column(0, 0, ["x" * 32000] * 30_000)


def zeros(file):
    file.write_bytes(gzip.compress(b"a,b\n") + gzip.compress(b"0,0\n" * (1 << 24)) * 45)


def long_strings(file):
    pl.DataFrame(
        {"a": np.arange(3000), "b": pl.repeat("x" * (1 << 20), 3000, eager=True)}
    ).write_parquet(file)


def many_rows(file):
    pl.DataFrame({"a": np.zeros(60_000_000, np.int8)}).write_parquet(file, row_group_size=1 << 26)


@pytest.mark.slow
def test_a_small_file_cannot_fill_the_memory(tmp_path):
    for make in (far_cell, one_text_in_many_cells, zeros, long_strings, many_rows):
        make(tmp_path / make.__name__)
    program = """
import pathlib, re, sensorgraph
for file in pathlib.Path().iterdir():
    try:
        sensorgraph.read(file)
    except sensorgraph.SensorgraphError as error:
        print("decompressed size" in str(error) or error)
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) < 500_000)
"""
    assert Workspace(tmp_path).call(sys.executable, "-c", program).split() == ["True"] * 6


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(GOOD)), st.integers(0, 30), st.text('",;\n\r :-/e.#x9é', max_size=4)
        ),
        max_size=4,
    )
)
def test_damage_is_read_or_refused_but_never_crashes(edits):
    content = GOOD
    for start, length, text in edits:
        content = content[:start] + text.encode() + content[start + length :]
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(SensorgraphError):
        Path(folder, "t.csv").write_bytes(content)
        assert (
            0 < len(read(Path(folder, "t.csv"))) <= content.count(b"\n") + content.count(b"\r") + 1
        )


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
        sensorgraph.fit(
            pl.DataFrame({"time": 1700000000 + np.arange(200) // 2, "a": np.arange(200.0)})
        )


def test_stray_timestamps_are_left_out_if_few_and_cannot_blow_up_resampling(caplog):
    frame = pl.DataFrame(
        {"time": [*range(50), *range(1700000000, 1700001000)], "a": np.sin(np.arange(1050.0) / 40)}
    )
    assert (
        sensorgraph.fit(frame[49:], prepare={"resample": "10s"})
        .preparation.period[0]
        .startswith("2023")
    )
    assert "far from all other rows: '1970-01-01T00:00:49'" in caplog.text
    with pytest.raises(SensorgraphError, match=r"from 1970-01-01.*over the limit"):
        sensorgraph.fit(frame, prepare={"resample": "10s"})
