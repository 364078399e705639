"""Judge row scores and alerts against a label for each row.

A fault is found by an alert that overlaps it and starts at most 120 rows before it, so that one
long alert cannot claim them all. A false alert touches only normal rows.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

import sensorgraph
from benchmarks.harness.suite import Figures
from benchmarks.protocols.alerts import Watched, fit_watcher, with_chance
from benchmarks.protocols.public_sets import load

EARLIEST_ROWS = 120
ROW_METRICS = ("auc_pr", "f1", "false_alarm_rate")


def measure(data: Path, entity: str, variant: str, seed: int) -> Figures:
    history, test = load(data, entity)
    rows = test.to_frame()
    watcher = fit_watcher(variant, history.to_frame(), seed)
    metrics = sensorgraph.metrics(test.labels, *watcher.score(rows))
    return {
        **{name: metrics[name] for name in ROW_METRICS},
        **{f"chance {name}": metrics[f"random_{name}"] for name in ROW_METRICS},
        **with_chance(partial(judge, test.labels), [watcher.watch(rows)], seed),
    }


def judge(labels: np.ndarray, recordings: Sequence[Watched]) -> Figures:
    """Return the share of faults that are found, and the false alerts in 10,000 normal rows."""
    (watched,) = recordings
    edges = np.flatnonzero(np.diff(labels == 1, prepend=False, append=False))
    fault_starts, fault_ends = edges[::2], edges[1::2]
    is_found = np.zeros(len(fault_starts), bool)
    false_alerts = 0
    for alert in watched.alerts:
        start, seen = np.searchsorted(watched.clock, [alert.start, alert.seen])
        overlaps = (start < fault_ends) & (seen >= fault_starts)
        is_found |= overlaps & (start >= fault_starts - EARLIEST_ROWS)
        if alert.problem is None and (labels[start : seen + 1] == 0).all():
            false_alerts += 1
    return {"found": is_found.mean(), "false": 10_000 * false_alerts / (labels == 0).sum()}
