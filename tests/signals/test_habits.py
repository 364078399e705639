"""Machines with habits: the fixtures in ../incidents/cases, and others like them with other periods
and seeds.
"""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.core.ewma import smooth
from sensorgraph.incidents.wording import summary
from sensorgraph.signals.habit_sources import HabitSourceStream, Response
from tests.incidents.detection.test_cases import incidents, raised_in, rows_of
from tests.restoring import assert_restarts_change_nothing

TIME = pl.col("timestamp")
MINUTE = TIME.dt.hour().cast(int) * 60 + TIME.dt.minute()
WEEKDAY = TIME.dt.weekday()
START = datetime(2025, 3, 3)  # a Monday


def lagged(values, rows):
    return smooth(values[:, None], values[:1].copy(), 1 / rows)[:, 0]


def wander(random, rows, pace):
    return lagged(np.append(0, random.normal(size=rows - 1)), pace) * np.sqrt(2 * pace - 1)


def server(days, minutes=5, seed=0, start=START):
    random, rows = np.random.default_rng(seed), days * 1440 // minutes
    load = (
        300
        - 150 * np.cos(2 * np.pi * np.arange(rows) * minutes / 1440)
        + 30 * wander(random, rows, 8)
    )
    noise = random.normal(size=(4, rows))
    return pl.DataFrame(
        {
            "timestamp": [start + timedelta(minutes=minutes * row) for row in range(rows)],
            "requests": load + 8 * noise[0],
            "cpu": 5 + 0.1 * load + noise[1],
            "disk": 20 + 0.04 * load + 2 * noise[2],
            "latency": 40 + 0.01 * load + noise[3],
        }
    )


def with_job(rows, runs):
    return rows.with_columns(pl.col("cpu") + 30 * runs, pl.col("disk") + 120 * runs)


def fit_and_watch(rows, days, **settings):
    later = TIME.ge(rows["timestamp"][0] + timedelta(days=days))
    model = sensorgraph.fit(rows.filter(~later), **settings)
    return model, model.detect(model.read(rows.filter(later))).incidents


@pytest.mark.parametrize(
    ("case", "habit"),
    [
        ("daily-job", "cpu, disk_io: a rise at 06:00, a fall at 06:05, on each of 21 days"),
        ("month-start-job", "a rise at 01:00 on day 1 of the month"),
        ("standby-changeover", "a_current switched between two states 12 times"),
        ("steady-growth", "disk_used grows by 1.5 a day"),
    ],
)
def test_a_habit_is_named_and_is_no_incident(case, habit):
    model = sensorgraph.fit(rows_of(case, "train"))
    assert habit in "; ".join(model.habits) and model.incidents(rows_of(case, "test")) == []


@pytest.mark.parametrize("detector", ["fusion", "mahalanobis", "gdn"])
def test_a_job_that_did_not_run_is_told_as_such(detector):
    (missed,) = incidents("job-missed", detector=detector)
    assert (
        missed.raised == "2025-03-29T06:00:00"
        and missed.sensors[0].expected > missed.sensors[0].observed + 100
    )
    assert summary(missed).startswith("disk_io did not rise at 06:00, as it did on each of 21 days")


def test_a_delay_hides_no_fault_and_is_on_the_graph(tmp_path):
    (fault,) = incidents("dead-time")
    assert raised_in([fault], "03-30T10", "03-30T10:30") and fault.main_sensors == ["outlet"]
    assert fault.sensors[0].observed - fault.sensors[0].expected == pytest.approx(4, abs=0.6)
    sensorgraph.fit(rows_of("dead-time", "train")).save(tmp_path)
    model = sensorgraph.load(tmp_path)
    assert model.graph.delays == {("inlet", "outlet"): 7200} and model.habits == [
        "outlet follows inlet 2 h later"
    ]
    assert ("inlet", "outlet") in [edge[:2] for edge in model.graph.edges[:5]]


# name: days of history, minutes a row, when it runs, the day on which it does not, and what is then
# said
JOBS = {
    "midnight": (10, 1, MINUTE < 12, "03-16", "at 00:00, as it did on each of 9 days"),
    "workdays": (
        14,
        10,
        (WEEKDAY < 6) & (MINUTE // 60 == 19),
        "03-26",
        "at 19:00, as it did on each of 10 workdays",
    ),
    "weekly": (
        28,
        15,
        (WEEKDAY == 7) & (MINUTE // 120 == 1),
        "04-06",
        "at 02:00 on Sunday, as it did in each of 4",
    ),
    "three days a week": (
        21,
        15,
        WEEKDAY.is_in([1, 3, 5]) & (MINUTE // 30 == 9),
        "03-26",
        "at 04:30 on Wednesday",
    ),
    "every six hours": (
        7,
        5,
        MINUTE % 360 // 15 == 5,
        "03-15",
        "at 01:15, as it did on each of 7 days",
    ),
    "hourly": (2, 1, MINUTE % 60 // 3 == 5, "03-09", "at minute 15, as it did in each of 48 hours"),
    "month's end": (
        125,
        60,
        (TIME.dt.month_end() == TIME) & (MINUTE // 180 == 6),
        "07-31",
        "on the month's last day",
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_job_is_ordinary_until_it_fails_to_run(name):
    days, minutes, runs, day, sentence = JOBS[name]
    rows = server(days + max(14, days // 2), minutes, seed=len(name))
    _, found = fit_and_watch(with_job(rows, runs & (TIME.dt.to_string("%m-%d") != day)), days)
    (missed,) = [incident for incident in found if "disk" in incident.main_sensors]
    assert (
        missed.raised.startswith(f"2025-{day}")
        and "did not rise at " in summary(missed)
        and len(found) <= 2
    )
    assert sentence in summary(missed)


@pytest.mark.parametrize("seed", range(3))
def test_a_job_may_start_late_and_vary_in_size_and_length(seed):
    random, day = np.random.default_rng(seed), (TIME - START).dt.total_days()
    start, length, size = (
        pl.lit(pl.Series(values)).gather(day)
        for values in (
            random.choice([180, 185], 35),
            random.integers(20, 45, 35),
            random.uniform(0.8, 1.2, 35),
        )
    )
    runs = MINUTE.is_between(start, start + length) * size * (day != 30)
    _, found = fit_and_watch(with_job(server(35, seed=seed), runs), 21)
    (missed,) = raised_in(found, "04-02T03", "04-02T04")
    assert " did not rise at 03:0" in summary(missed) and len(found) <= 2


def test_a_job_at_another_time_is_news():
    runs = (MINUTE // 20 == 18) | ((MINUTE // 20 == 40) & (TIME.dt.day() == 28))
    _, (extra,) = fit_and_watch(with_job(server(28), runs), 21)
    assert extra.raised == "2025-03-28T13:20:00" and summary(extra).startswith("disk read ")


@pytest.mark.parametrize("days", [14, 35])  # the clocks change after the history, or within it
def test_a_job_keeps_its_time_across_daylight_saving(days):
    rows = server(49, start=START.replace(tzinfo=UTC))
    local = TIME.dt.convert_time_zone("Europe/Berlin")
    rows = with_job(rows, (local.dt.hour() == 6) & (local.dt.minute() < 20))
    model, found = fit_and_watch(rows, days, read={"timezone": "Europe/Berlin"})
    assert found == [] and model.habits == [
        f"cpu, disk: a rise at 06:00, a fall at 06:20, on each of {days} days"
    ]


def test_rows_that_come_seconds_early_or_late_keep_their_place():
    rows = with_job(server(28), MINUTE // 10 == 36)
    jitter = pl.Series(np.random.default_rng(0).integers(-20, 20, len(rows)))
    model, found = fit_and_watch(rows.with_columns(TIME + pl.duration(seconds=jitter)), 21)
    assert found == [] and model.habits[0].startswith(
        "cpu, disk: a rise at 06:00, a fall at 06:10, on each"
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_machine_without_habits_gets_none(seed):
    rows = server(28, seed=seed)
    spikes = pl.Series(np.random.default_rng(seed).random(len(rows)) < 0.01).cast(int)
    assert sensorgraph.fit(with_job(rows, spikes)).habits == []


def test_habits_can_be_switched_off():
    model = sensorgraph.fit(rows_of("job-missed", "train"), prepare={"habits": False})
    assert model.habits == [] and model.incidents(rows_of("job-missed", "test")) == []


def test_the_time_of_day_explains_what_no_sensor_does():
    sun = 6 * (np.pi * (MINUTE - 360) / 720).sin().clip(0)  # on the cabinet, and on no other sensor
    rows = server(35).with_columns(
        cabinet=20 + sun + 0.2 * pl.col("latency").shuffle(0) + 1.5 * (TIME.dt.day() == 30)
    )
    model, found = fit_and_watch(
        rows.select(TIME, "cabinet", pl.col("cpu").shuffle(1), pl.col("disk").shuffle(2)), 21
    )
    assert model.habits == ["cabinet varies with the time of the day"]
    assert [(one.main_sensors, one.raised[:12]) for one in found] == [(["cabinet"], "2025-03-30T0")]


def pumps(days, hours, seed, standby_fails=None):
    random, rows = np.random.default_rng(seed), server(days, seed=seed)
    first = np.arange(len(rows)) // (12 * hours) % 2 == 0
    second = ~first & (np.arange(len(rows)) < (standby_fails or np.inf))
    flow = rows["requests"].to_numpy() / 20 + 40
    columns = {"flow": flow * (first | second) + 0.3 * random.normal(size=len(rows))}
    for name, runs in {"a": first, "b": second}.items():
        columns[f"{name}_current"] = (0.5 * flow + 0.2 * random.normal(size=len(rows))) * runs
        columns[f"{name}_temp"] = (
            22 + lagged(0.5 * flow * runs, 6) + 0.2 * random.normal(size=len(rows))
        )
    return rows.select(TIME).with_columns(**columns)


@pytest.mark.parametrize(("hours", "days"), [(11, 14), (29, 21), (168, 21)])
def test_a_changeover_is_ordinary_unless_the_standby_fails_to_start(hours, days):
    assert len(fit_and_watch(pumps(days + 28, hours, seed=hours), days)[1]) <= 1
    turn = (days * 24 // hours + 1 | 1) * 12 * hours
    found = fit_and_watch(pumps(days + 28, hours, hours, standby_fails=turn), days)[1]
    assert (START + timedelta(minutes=5 * turn)).isoformat() in [
        incident.raised for incident in found
    ]


@pytest.mark.parametrize(
    ("pace", "base", "scatter"), [(0.4, 50, 0.1), (-3, 900, 1), (2e9, 4e12, 1e8)]
)
def test_steady_growth_is_ordinary_until_its_pace_changes(pace, base, scatter):
    rows, days = server(35, seed=1), (TIME - START).dt.total_minutes() / 1440
    level = (
        base + pace * days + pl.Series(scatter * np.random.default_rng(2).normal(size=len(rows)))
    )
    assert fit_and_watch(rows.with_columns(level=level), 14)[1] == []
    _, (faster,) = fit_and_watch(
        rows.with_columns(level=level + 2 * pace * (days - 25).clip(0)), 14
    )
    assert (
        raised_in([faster], "03-28", "03-30")
        and faster.end is None
        and "level changes by" in summary(faster)
    )
    assert (faster.sensors[0].observed, faster.sensors[0].expected) == pytest.approx(
        (3 * pace, pace), rel=0.15
    )


def pipe(delay, lag, minutes, seed):
    random = np.random.default_rng(seed)
    rows = server(9000 * minutes // 1440 + 1, minutes, seed + 1)
    inlet = 50 + 5 * wander(random, len(rows), 4)
    outlet = 0.8 * lagged(np.roll(inlet, delay), lag) + 0.05 * random.normal(size=len(rows))
    return rows.with_columns(inlet=inlet, outlet=outlet), 6000 * minutes / 1440


@pytest.mark.parametrize(
    ("delay", "lag", "minutes"), [(7, 1, 60), (97, 1, 1), (0, 20, 5), (40, 8, 5)]
)
def test_a_delay_or_a_slow_response_is_measured_and_hides_no_fault(delay, lag, minutes):
    rows, days = pipe(delay, lag, minutes, seed=delay)
    during = pl.int_range(pl.len()).is_between(7500, 7560)
    model, found = fit_and_watch(rows.with_columns(pl.col("outlet") + 1.5 * during), days)
    assert model.graph.delays["inlet", "outlet"] == pytest.approx(
        (delay + lag - 1) * 60 * minutes, rel=0.15
    )
    (fault,) = [incident for incident in found if incident.main_sensors[0] == "outlet"]
    assert datetime.fromisoformat(fault.raised) in rows.filter(during)["timestamp"]


@pytest.mark.parametrize("spoil", [pl.lit(None), pl.col("inlet") + 60])
def test_a_source_that_fails_does_not_blame_its_follower_later(spoil):
    rows, days = pipe(40, 1, 5, seed=0)
    during = pl.int_range(pl.len()).is_between(7000, 7200)
    _, found = fit_and_watch(
        rows.with_columns(inlet=pl.when(during).then(spoil).otherwise("inlet")), days
    )
    assert [incident.main_sensors for incident in found] == [["inlet"]]


def conveyor(rows, period, seed, speed=1):
    random = np.random.default_rng(seed)
    phase = (
        np.cumsum(
            speed
            * (1 + 0.03 * random.normal(size=rows // period + 1).repeat(period)[:rows])
            / period
        )
        % 1
    )
    position = np.interp(phase, [0, 0.3, 0.5, 0.8, 1], [0, 1, 1, 0, 0])
    current = np.interp(
        phase, [0, 0.05, 0.3, 0.35, 0.5, 0.55, 0.8, 0.85, 1], [0, 1, 0.6, 0, 0, 0.7, 0.3, 0, 0]
    )
    columns = {"position": position, "current": current, "force": np.sin(2 * np.pi * phase)}
    return pl.DataFrame(
        {name: values + 0.04 * random.normal(size=rows) for name, values in columns.items()}
    )


@pytest.mark.parametrize("period", [40, 110])
def test_a_cycle_that_runs_slow_is_found_by_its_shape(period):
    model, speed = sensorgraph.fit(conveyor(6000, period, 0)), np.ones(4000)
    speed[2000:2300] = 0.7
    rows = conveyor(4000, period, 1, speed)
    alarm, (slow,) = model.score(rows)["alarm"], model.incidents(rows)
    assert "the shape of" in model.habits[-1] and 2000 < slow["raised"] < 2150
    assert alarm[2100:2300].mean() > 0.9 and alarm[:2000].mean() < 0.05


@pytest.fixture(scope="module")
def habitual():
    """A model with every kind of habit, and rows with gaps and faults."""
    rows = with_job(pipe(30, 4, 5, seed=3)[0], (MINUTE // 15 == 24) & (TIME.dt.day() != 27))[:8000]
    rows = rows.hstack(pumps(28, 17, 3)[:8000, 1:]).hstack(conveyor(8000, 50, 3))
    row = pl.int_range(pl.len())
    rows = rows.with_columns(
        level=row / 100 + pl.col("latency") / 10, outlet=pl.col("outlet") + 3 * (row // 50 == 150)
    )
    later = rows.with_columns(pl.when(row // 40 != 165).then("inlet")).filter(
        row // 9 != 700, row // 150 != 48
    )
    return sensorgraph.fit(rows[:6000]), later[6000:]


def test_a_stream_with_habits_equals_a_batch_also_after_loading(habitual, tmp_path):
    model, rows = habitual
    for words in (
        "a rise at 06:00",
        "outlet follows inlet",
        "switched",
        "level grows",
        "the shape",
    ):
        assert words in "; ".join(model.habits)
    model.save(tmp_path)
    stream = sensorgraph.load(tmp_path).stream()
    cuts = [0, *range(1, 30), *range(30, len(rows), 97), len(rows)]
    streamed = pl.concat([stream.push(rows[first:end]) for first, end in pairwise(cuts)])
    batch = model.score(rows)
    assert np.allclose(streamed["score"], batch["score"], rtol=1e-3, equal_nan=True)
    assert streamed["alarm"].equals(batch["alarm"])
    told = [
        [(one["id"], one["end"]) for one in found]
        for found in (stream.incidents, model.incidents(rows))
    ]
    assert told[0] == told[1] and len(told[0]) >= 3
    assert len(assert_restarts_change_nothing(model, rows, chunk=250)) == len(told[0])


@given(
    st.integers(0, 20),
    st.integers(1, 9),
    st.lists(st.integers(1, 199), max_size=5),
    st.integers(0, 99),
)
def test_a_response_is_the_same_in_any_chunks_and_keeps_only_its_delay(delay, lag, cuts, seed):
    random, sources = np.random.default_rng(seed), [Response("b", "a", delay, lag, 10)]
    times = np.cumsum(random.choice([4, 10, 20, 300], 200, p=[0.02, 0.95, 0.02, 0.01]))
    values, unknown = random.normal(size=(200, 1)), random.random((200, 1)) < 0.02
    whole = HabitSourceStream(sources, ["a"]).push(times, values, unknown)
    stream = HabitSourceStream(sources, ["a"])
    parts = [
        stream.push(times[rows], values[rows], unknown[rows])
        for rows in np.split(np.arange(200), sorted(cuts))
    ]
    assert (
        np.allclose(np.vstack(parts), whole, atol=1e-6, equal_nan=True)
        and len(stream.positions) <= delay + 1
    )
