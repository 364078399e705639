"""Plant faults in a real machine's year, and count those that raise an incident.

A fault is found if an alert is raised during it or within six hours, with one of its sensors among
the first three, and the untouched year has no such alert. The untouched year has real faults that
nobody logged, so its alerts are an upper bound on the false ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl

import sensorgraph
from benchmarks.harness.suite import Figures, mean_of
from benchmarks.protocols.alerts import (
    Alert,
    Product,
    Watched,
    Watcher,
    as_inputs,
    fit_watcher,
    tick_of,
    with_chance,
)
from benchmarks.protocols.field import DAY, TIME, MachineKind, history_and_year, kind_of

FIRST_DAYS = (10, 17, 24)  # on which each of the shifted sets of faults begins
BETWEEN_FAULTS = 21 * DAY
GRACE = timedelta(hours=6)
LEADING_SENSORS = 3


@dataclass(frozen=True)
class Shape:
    duration: timedelta
    size: float  # times the machine's small change
    is_ramp: bool = False  # it grows to its size, and does not come at once
    on_all_sensors: bool = False  # all of the machine's changes come together
    least_rows: int = 31


SHAPES = {
    "small": Shape(3 * DAY, size=1),
    "short": Shape(timedelta(hours=3), size=4, least_rows=3),
    "ramp": Shape(10 * DAY, size=2, is_ramp=True),
    "several": Shape(3 * DAY, size=3, on_all_sensors=True),
    "large": Shape(7 * DAY, size=6),
}


@dataclass(frozen=True)
class Fault:
    start: datetime
    end: datetime
    sensors: Sequence[str]

    def reports(self, watched: Watched) -> list[Alert]:
        first, last = tick_of(self.start), tick_of(self.end + GRACE)
        return [alert for alert in self._naming(watched) if first <= alert.raised <= last]

    def is_held(self, watched: Watched) -> bool:
        """Return whether an alert that it raised is still open shortly before it ends."""
        nearly_over = tick_of(self.end - GRACE)
        return any(alert.raised <= nearly_over <= alert.end for alert in self.reports(watched))

    def _naming(self, watched: Watched) -> list[Alert]:
        sensors = set(self.sensors)
        return [alert for alert in watched.alerts if sensors & {*alert.sensors[:LEADING_SENSORS]}]


def plant(
    year: pl.DataFrame, kind: MachineKind, shape: Shape, first_day: int
) -> tuple[pl.DataFrame, list[Fault]]:
    """Plant a fault every three weeks, or as soon after that as the machine works."""
    faulty = year
    faults: list[Fault] = []
    start = year["timestamp"][0] + first_day * DAY
    while (end := start + shape.duration) + DAY < year["timestamp"][-1]:
        during = TIME.is_between(start, end, "left")
        rows = year.filter(during)
        if len(rows) < shape.least_rows or not kind.is_working(rows):
            start += DAY
            continue
        in_turn = kind.changes[len(faults) % len(kind.changes)]
        changes = kind.changes if shape.on_all_sensors else [in_turn]
        progress = (TIME - start) / shape.duration if shape.is_ramp else 1
        size = pl.when(during).then(shape.size * progress).otherwise(0)
        faulty = faulty.with_columns(change.applied(size) for change in changes)
        faults.append(Fault(start, end, [change.sensor for change in changes]))
        start += BETWEEN_FAULTS
    return faulty, faults


def measure(data: Path, machine: str, days: int, variant: str, seed: int) -> Figures:
    """Measure every shape of fault in every shifted set, with `days` of history."""
    history, year = history_and_year(data, machine, days)
    watcher = fit_watcher(variant, history, seed)
    return _measure_year(watcher, year, kind_of(machine), list(SHAPES), seed)


def measure_small_faults(
    data: Path, machine: str, seed: int, year: int = 2, names_inputs: bool = False
) -> Figures:
    history, rows = history_and_year(data, machine, year=year)
    kind = kind_of(machine)
    watcher = fit_watcher("fusion", history, seed, as_inputs(kind.inputs if names_inputs else ()))
    return _measure_year(watcher, rows, kind, ["small"], seed)


def measure_borrowed(data: Path, machine: str, sister: str, days: int, seed: int) -> Figures:
    """Measure the model of a sister's year, adjusted to some days of the machine's own."""
    sisters_model = sensorgraph.fit(history_and_year(data, sister)[0], train={"seed": seed})
    history, year = history_and_year(data, machine, days)
    watcher = Product(sensorgraph.fit(history, like=sisters_model))
    return _measure_year(watcher, year, kind_of(machine), ["small"], seed)


def _measure_year(
    watcher: Watcher, year: pl.DataFrame, kind: MachineKind, shapes: Sequence[str], seed: int
) -> Figures:
    def watch(rows: pl.DataFrame) -> Watched:
        return watcher.watch(rows).keeping(lambda alert: alert.problem is None)

    recordings = [watch(year)]
    faults_by_set = {}
    for shape in shapes:
        for first_day in FIRST_DAYS:
            faulty, faults_by_set[shape, first_day] = plant(year, kind, SHAPES[shape], first_day)
            recordings.append(watch(faulty))
    months = year["timestamp"].dt.date().n_unique() / 30

    def judge(recordings: Sequence[Watched]) -> Figures:
        untouched, *with_faults = recordings
        found, held = {}, {}
        for (name, faults), watched in zip(faults_by_set.items(), with_faults):
            is_found = [
                bool(fault.reports(watched)) and not fault.reports(untouched) for fault in faults
            ]
            found[name] = mean_of(is_found)
            held[name] = mean_of(
                was_found and fault.is_held(watched) for fault, was_found in zip(faults, is_found)
            )
        figures = {
            "a month": len(untouched.alerts) / months,
            "open": untouched.is_under_alert().mean(),
            "first set found": found["small", FIRST_DAYS[0]],
        }
        for shape in shapes:
            figures[f"{shape} found"] = mean_of(found[shape, day] for day in FIRST_DAYS)
            figures[f"{shape} held"] = mean_of(held[shape, day] for day in FIRST_DAYS)
        return figures

    return with_chance(judge, recordings, seed)
