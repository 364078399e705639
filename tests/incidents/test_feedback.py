"""From which days an accepted change is learned."""

import pytest

from sensorgraph.core.time import DAY, HOUR, iso, tick_of
from sensorgraph.incidents.feedback import steady_since
from sensorgraph.incidents.incident import Incident, SensorEvidence, TrendPoint

START = tick_of("2025-01-01T00:00:00")


def with_daily_changes(changes):
    ends = [iso(START + (day + 1) * DAY, False) for day in range(len(changes))]
    return Incident(
        id="a",
        kind="lasting",
        start=iso(START, False),
        raised=ends[0],
        seen=ends[-1],
        sensors=(SensorEvidence("power", "measurement", 1.0),),
        trend=tuple(
            TrendPoint("power", end, 500.0, 500.0 + change) for end, change in zip(ends, changes)
        ),
        interval=HOUR // 6,
    )


@pytest.mark.parametrize(
    ("changes", "first_day"),
    [
        pytest.param([-90, -100, -30, -10, -40, -190, -60, -10, -130], 0, id="with the wind"),
        pytest.param([0, 50, 51, 49, 50, 52, 50], 1, id="a step"),
        pytest.param(range(10, 160, 10), 13, id="wear"),
    ],
)
def test_a_change_is_learned_from_the_days_in_which_it_has_no_trend(changes, first_day):
    assert tick_of(steady_since(with_daily_changes(changes))) == START + first_day * DAY
