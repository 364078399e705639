"""What the service tells Prometheus."""

import time
from collections.abc import Iterator, Mapping

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from sensorgraph.core.types import Json
from sensorgraph.history.intake import OUTCOMES
from sensorgraph.history.journal import CollectionState
from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.status import (
    monitor_problems,
    newest_row,
    notices_of,
    run_problems,
    training_age,
)

HEALTH = {
    "newest_row_age_seconds": "Wherever it arrived",
    "last_good_run_age_seconds": "Since a retraining run last ended well",
    "training_age_seconds": "From the newest row that the champion has learned from "
    "to the newest row of all",
    "runs_failing": "1 if the last run failed or was interrupted, or the next is overdue",
    "monitor_failing": "1 if the monitor has stopped, cannot read the asset's source or files, "
    "or has lost data",
    "early_rows": "That leap ahead in time, and wait for others to bear them out",
}


class ArrivedRows(Collector):
    """Gives the journal's counts, which every process adds to and which outlast a restart."""

    def __init__(self) -> None:
        self.counts: dict[str, Mapping[str, int]] = {}  # by asset

    def collect(self) -> Iterator[CounterMetricFamily]:
        family = CounterMetricFamily(
            "sensorgraph_arrived_rows", "By what became of them", labels=["asset", "outcome"]
        )
        for asset, counts in list(self.counts.items()):
            for outcome in OUTCOMES:
                family.add_metric([asset, outcome], counts.get(outcome, 0))
        yield family


class ServiceMetrics:
    def __init__(self) -> None:
        self.registry = into = prometheus.CollectorRegistry()
        self.rows = prometheus.Counter(
            "sensorgraph_rows", "Rows answered", ["asset", "status"], registry=into
        )
        self.alarms = prometheus.Counter(
            "sensorgraph_alarm_rows", "Rows under alarm", ["asset"], registry=into
        )
        self.seconds = prometheus.Histogram(
            "sensorgraph_scoring_seconds", "Time to score", ["asset"], registry=into
        )
        self.version = prometheus.Gauge(
            "sensorgraph_model_version", "The version served", ["asset"], registry=into
        )
        self.arrived = ArrivedRows()
        into.register(self.arrived)
        self.health = {
            name: prometheus.Gauge(f"sensorgraph_{name}", text, ["asset"], registry=into)
            for name, text in HEALTH.items()
        }
        self.latest = {
            name: prometheus.Gauge(
                f"sensorgraph_{name}", f"The latest {name}", ["asset"], registry=into
            )
            for name in ("score", "threshold", "alarm")
        }

    def update_health(self, paths: AssetPaths, state: CollectionState) -> None:
        """Set the gauges of an asset's health. What is unknown has no sample."""
        self.arrived.counts[paths.asset] = state.counts
        succeeded = LastRun.load(paths, RETRAINING).succeeded
        whole = AssetPaths(paths.root, WHOLE_WORKSPACE)
        values = (
            newest_row(paths, state)[1],
            succeeded and time.time() - succeeded,
            training_age(paths, state)[1],
            bool(run_problems(paths) + run_problems(whole)),
            bool(monitor_problems(paths, state) + notices_of(state)[0]),
            state.early,
        )
        for gauge, value in zip(self.health.values(), values):
            if value is not None:
                gauge.labels(paths.asset).set(value)
        # the monitor's too
        for gauge, value in zip(self.latest.values(), (state.latest or ())[1:]):
            if value is not None:
                gauge.labels(paths.asset).set(value)

    def count(self, asset: str, rows: list[Json], seconds: float) -> None:
        self.seconds.labels(asset).observe(seconds)
        self.alarms.labels(asset).inc(sum(row["alarm"] for row in rows))
        for row in rows:
            self.rows.labels(asset, row["status"].partition(":")[0]).inc()
        if scored := [row for row in rows if row["score"] is not None]:
            for name, gauge in self.latest.items():
                gauge.labels(asset).set(scored[-1][name])
