"""Faults that really happened: learn from a machine's first stretch, and watch the rest.

A fault is *reported* if an alert is raised during it, and *named* if one of its sensors leads such
an alert. If it ends in a failure, it is *held* if an alert is open just before that. An alert
outside every fault is *false*. The figures named `warning ...` leave out the notices.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness.suite import Figures, mean_of
from benchmarks.protocols.alerts import (
    Alert,
    Watched,
    as_inputs,
    clock_of,
    fit_watcher,
    tick_of,
    with_chance,
)

MONTH = 30 * 86_400 * 10**6
NOTICE_PERIOD = 12 * 3_600 * 10**6  # before a failure, by which an alert must be critical
GRACE_ROWS = 2  # after a fault, in which an alert still reports it
AFTERMATH_ROWS = 12  # after a fault, which count as neither faulty nor normal
FINAL_ROWS = 3  # before a failure, at which an alert must be open


@dataclass(frozen=True)
class LoggedFault:
    start: int
    end: int
    sensors: Sequence[str]


def measure(folder: Path, variant: str, seed: int) -> Figures:
    """Measure one set. The faults of all its machines are pooled."""
    about = json.loads((folder / "about.json").read_text())
    recordings, logs = [], []
    for machine in sorted(about["train_until"]):
        rows = pl.read_csv(
            folder / machine / "history.csv.gz", try_parse_dates=True, infer_schema_length=None
        )
        rows = rows.unique("timestamp", keep="first").sort("timestamp")
        clock = clock_of(rows)
        is_history = clock < tick_of(about["train_until"][machine])
        watcher = fit_watcher(variant, rows.filter(is_history), seed, as_inputs(about["inputs"]))
        if "runs" in about:
            periods = [map(tick_of, period) for period in about["runs"][machine]]
            masks = [(clock >= first) & (clock <= last) for first, last in periods]
        else:
            masks = [~is_history]
        faults = list(_read_faults(folder / machine / "faults.csv"))
        for mask in masks:
            watched = watcher.watch(rows.filter(mask)).keeping(_is_about_a_sensor)
            recordings.append(watched)
            first, last = watched.clock[[0, -1]]
            logs.append([fault for fault in faults if first <= fault.start <= last])
    return with_chance(partial(judge_by_priority, logs, about["end_is_failure"]), recordings, seed)


def judge_by_priority(
    logs: Sequence[Sequence[LoggedFault]], ends_in_failure: bool, recordings: Sequence[Watched]
) -> Figures:
    """Judge all alerts, then the warnings alone, and say when failures became critical."""
    warnings = judge(logs, ends_in_failure, [watched.warnings() for watched in recordings])
    figures = {
        **judge(logs, ends_in_failure, recordings),
        **{f"warning {name}": figure for name, figure in warnings.items()},
    }
    if not ends_in_failure:
        return figures
    in_time, while_healthy = [], []
    for (failure,), watched in zip(logs, recordings, strict=True):
        times = [alert.critical for alert in watched.alerts if alert.critical is not None]
        in_time.append(any(failure.start <= time <= failure.end - NOTICE_PERIOD for time in times))
        while_healthy.append(any(time < failure.start for time in times))
    return figures | {
        "critical": mean_of(in_time),
        "critical while healthy": mean_of(while_healthy),
    }


def judge(
    logs: Sequence[Sequence[LoggedFault]], ends_in_failure: bool, recordings: Sequence[Watched]
) -> Figures:
    """Judge each recording against its log."""
    reported, named, held = [], [], []
    false_alerts = 0
    normal_months = 0.0
    open_months = 0.0
    for faults, watched in zip(logs, recordings, strict=True):
        step = np.median(np.diff(watched.clock))
        is_normal = np.ones(len(watched.clock), bool)
        unexplained = list(watched.alerts)
        for fault in faults:
            last = fault.end + GRACE_ROWS * step
            reports = [alert for alert in watched.alerts if fault.start <= alert.raised <= last]
            reported.append(bool(reports))
            if fault.sensors:
                named.append(any(alert.sensors[0] in fault.sensors for alert in reports))
            if ends_in_failure:
                final = fault.end - FINAL_ROWS * step
                held.append(any(alert.raised < final <= alert.end for alert in watched.alerts))
            over = fault.end + AFTERMATH_ROWS * step
            is_normal &= (watched.clock < fault.start) | (watched.clock > over)
            unexplained = [
                alert for alert in unexplained if not fault.start <= alert.raised <= over
            ]
        false_alerts += len(unexplained)
        normal_months += is_normal.sum() * step / MONTH
        open_months += (is_normal & watched.is_under_alert()).sum() * step / MONTH
    return {
        "reported": mean_of(reported),
        "named": mean_of(named),
        "held": mean_of(held),
        "false": false_alerts / normal_months,
        "open": open_months / normal_months,
    }


def _is_about_a_sensor(alert: Alert) -> bool:
    """Leave out the problems of the feed. In these sets they are real, and in nobody's log."""
    return bool(alert.sensors) and alert.problem in (None, "stuck")


def _read_faults(file: Path) -> Iterator[LoggedFault]:
    for row in pl.read_csv(file, infer_schema=False).iter_rows(named=True):
        sensors = row["sensors"].split(";") if row["sensors"] else []
        yield LoggedFault(tick_of(row["start"]), tick_of(row["end"]), sensors)
