import gzip
import tempfile
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sensorgraph import SensorgraphError
from sensorgraph.reading.formats import encoding
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings

EPOCH = datetime(1970, 1, 1)
TIMES = [datetime(2024, 3, 12, 1, 30) + timedelta(minutes=195 * step) for step in range(14)]
SENSORS = ["Flow m³/h", "Temp °C", "pump"]
SPELLINGS = {
    "iso": lambda t: [t.isoformat()],
    "iso minutes": lambda t: [f"{t:%Y-%m-%d %H:%M}"],
    "day first": lambda t: [f"{t:%d.%m.%Y %H:%M:%S}"],
    "month first": lambda t: [f"{t.month}/{t.day}/{t:%y %I:%M %p}"],
    "month name": lambda t: [f"{t:%d-%b-%Y %H:%M:%S}"],
    "weekday": lambda t: [f"{t:%a %b %d %Y %H:%M}"],
    "compact": lambda t: [f"{t:%Y%m%d%H%M%S}"],
    "epoch": lambda t: [str(int((t - EPOCH).total_seconds()))],
    "epoch ms": lambda t: [str(int((t - EPOCH).total_seconds()) * 1000)],
    "excel": lambda t: [f"{(t - EPOCH) / timedelta(days=1) + 25569:.8f}"],
    "offset": lambda t: [f"{t + timedelta(hours=5.5):%Y-%m-%dT%H:%M:%S}+05:30"],
    "two columns": lambda t: [f"{t:%d/%m/%Y}", f"{t:%H:%M:%S}"],
    "none": lambda t: [],
}


@settings(max_examples=150)
@given(
    seed=st.integers(0, 9),
    charset=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    spelling=st.sampled_from(list(SPELLINGS)),
    case=st.sampled_from([str, str.upper, str.lower, " {} ".format]),
    quirks=st.sets(
        st.sampled_from(
            ["comma", "title", "units", "blank", "quotes", "trailing", "gzip", "states"]
        )
    ),
    random=st.randoms(),
)
def test_one_table_reads_the_same_in_every_dialect(
    seed, charset, separator, newline, spelling, case, quirks, random
):
    values = (
        np.random.default_rng(seed).normal([1500, -2, 0], [300, 1, 1], (len(TIMES), 3)).round(2)
    )
    values[:, 2] = values[:, 2] > 0
    mark = "," if "comma" in quirks else "."
    clock = [[], ["Timestamp"], ["Date", "Time"]][len(SPELLINGS[spelling](TIMES[0]))]
    rows = [[case(name) for name in [*clock, *SENSORS, "label"]]]
    rows += [[""] * len(clock) + ["m³/h", "°C", "-", ""]] * ("units" in quirks)
    for time, (flow, heat, pump) in zip(TIMES, values):
        state = ["OFF", "ON"][int(pump)] if "states" in quirks else str(int(pump))
        numbers = [str(value).replace(".", mark) for value in (flow, heat)]
        rows.append([*SPELLINGS[spelling](time), *numbers, state, str(int(pump))])
    order = random.sample(range(len(rows[0])), len(rows[0]))
    quoted = [
        [f'"{row[i]}"' if "quotes" in quirks or separator in row[i] else row[i] for i in order]
        for row in rows
    ]
    lines = [separator.join(row) + separator * ("trailing" in quirks) for row in quoted]
    if "blank" in quirks:
        lines[5:5] = ["", ""]
    content = newline.join(["Plant export"] * ("title" in quirks) + lines + [""]).encode(charset)

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t").write_bytes(gzip.compress(content) if "gzip" in quirks else content)
        readings = read(Path(folder, "t"))
    assert len(readings.sensors) == 3
    np.testing.assert_array_equal(readings.select(SENSORS).values, values)
    np.testing.assert_array_equal(readings.labels, values[:, 2])
    expected = [(time - EPOCH) // timedelta(microseconds=1) for time in TIMES] if clock else None
    assert (None if readings.time is None else readings.time.tolist()) == expected


@pytest.mark.parametrize("start", [1711839600, 1729983600], ids=["spring", "autumn"])
@pytest.mark.parametrize("step", [900, 3600])
def test_daylight_saving_changes_leave_an_even_clock(tmp_path, start, step):
    instants = start + step * np.arange(20)
    local = [
        datetime.fromtimestamp(instant, ZoneInfo("Europe/Berlin")) for instant in instants.tolist()
    ]
    for spell, options in [
        (datetime.isoformat, {}),
        ("{:%d.%m.%Y %H:%M}".format, {"timezone": "Europe/Berlin"}),
    ]:
        (tmp_path / "t.csv").write_text(
            "time,a\n" + "".join(f"{spell(time)},1\n" for time in local)
        )
        np.testing.assert_array_equal(
            read(tmp_path / "t.csv", ReadSettings(**options)).time, instants * 10**6
        )


def test_blocks_do_not_change_values_or_line_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "BLOCK", 4000)
    lines = [
        f"{1700000000 + row},{row},{'Bad Input' if row == 2500 else 0.5}\n" for row in range(3000)
    ]
    (tmp_path / "t.csv").write_text("time,a,b\n" + "".join(lines))
    readings = read(tmp_path / "t.csv")
    np.testing.assert_array_equal(readings.values[:, 0], np.arange(3000))
    assert np.flatnonzero(np.isnan(readings.values[:, 1])).tolist() == [2500]
    lines[2700] = "soon,1,2\n"
    (tmp_path / "t.csv").write_text("time,a,b\n" + "".join(lines))
    with pytest.raises(SensorgraphError, match="line 2702, column 'time': 'soon'"):
        read(tmp_path / "t.csv")
