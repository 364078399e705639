from itertools import starmap

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sensorgraph.core.readings import concatenate
from sensorgraph.core.time import tick_of
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.mqtt.payloads import samples_of
from sensorgraph.sources.samples import Sample, Samples

NOON = tick_of("2025-03-01T12:00:00Z")


@pytest.mark.parametrize(
    ("name", "payload", "expected"),
    [
        ("flow", "41.5", [(1, "flow", 41.5)]),
        ("", "7", [(1, "topic", 7)]),
        ("pump", "ON", [(1, "pump", "ON")]),
        ("pump", "true", [(1, "pump", 1)]),
        ("flow", '{"value": 2, "unit": "l/s", "ts": 1740830400000}', [(NOON, "flow", 2)]),
        ("flow", '{"value": 2, "quality": "Bad_Stale"}', [(1, "flow", None)]),
        (
            "all",
            '[{"tag": "a", "value": 1}, {"tag": "b", "value": 2}]',
            [(1, "all/a", 1), (1, "all/b", 2)],
        ),
        (
            "",
            '{"time": "2025-03-01T13:00:00", "a": 1, "m": {"t": 2}}',
            [(NOON, "a", 1), (NOON, "m/t", 2)],
        ),
        ("room", '{"t": 21.5}', [(1, "room/t", 21.5)]),
    ],
)
def test_payloads(name, payload, expected):
    assert samples_of(name, "topic", payload.encode(), 1, "Europe/Berlin") == list(
        starmap(Sample, expected)
    )


@pytest.mark.parametrize(
    "payload", [b"\xff\x00", b'{"a": ', b"[1, 2]", b'{"time": "soon", "a": 1}', b"[" * 99_999]
)
def test_a_payload_that_is_not_understood_is_not_guessed_at(payload):
    with pytest.raises(ValueError, match=r"it is|its 'time'"):
        samples_of("a", "a", payload, 1, None)


def test_a_row_has_the_values_as_of_its_time():
    samples = Samples(None, 10, 25, ReadSettings(missing_values=[-999]))
    samples.add(
        Sample(*one) for one in [(1, "a", 1.0), (9, "a", 2.0), (10, "b", "Idle"), (11, "a", -999.0)]
    )
    samples.add(Sample(*one) for one in [(40, "a", "3,5 bar"), (30, "A", "Bad Input")])
    frame = samples.rows(None).to_frame()
    assert frame["timestamp"].dt.epoch("us").to_list() == [10, 20, 30, 40]
    assert frame[:, 1:].rows() == [(2, "Idle"), (None, "Idle"), (None, "Idle"), (3.5, None)]


@given(
    st.lists(st.tuples(st.integers(1, 99), st.sampled_from("abc"), st.floats(0, 9)), min_size=1),
    st.data(),
)
def test_a_kill_between_any_two_rows_changes_none(tmp_path_factory, values, data):
    def opened(spool):
        return Samples(spool, 5, 30, ReadSettings())

    whole, spool = opened(None), tmp_path_factory.mktemp("spool") / "samples.jsonl"
    whole.add(starmap(Sample, values))
    opened(spool).add(starmap(Sample, values))
    spool.write_text(spool.read_text() + '\n[99, "a", 1')  # torn
    parts, after = [], None
    while (rows := opened(spool).rows(after)) is not None:
        parts.append(rows.take(slice(data.draw(st.integers(1, len(rows))))))
        after = parts[-1].clock[-1]
    np.testing.assert_array_equal(
        concatenate(parts).select("abc").values, whole.rows(None).select("abc").values
    )
    (last := opened(spool)).rows(after)
    list(last.late())
    assert len(spool.read_text().split("\n")) <= 5


def test_a_late_sample_comes_as_a_row_of_its_own_also_after_a_kill(tmp_path):
    samples = Samples(tmp_path / "spool", 10, None, ReadSettings())
    samples.add(
        Sample(*one) for one in [(10, "a", 1.0), (10, "b", 1.0), (20, "a", 2.0), (30, "a", 3.0)]
    )
    assert len(samples.rows(None)) == 3 and samples.rows(30) is None and not list(samples.late())
    samples.add([Sample(18, "b", 5.0)])
    samples.rows(30)
    for expected in ([[(20, 5)]], []):
        samples = Samples(tmp_path / "spool", 10, None, ReadSettings())
        assert samples.rows(30) is None
        assert [list(zip(rows.clock, rows.values.ravel())) for rows in samples.late()] == expected
