"""What the service tells Prometheus."""

import time

import prometheus_client as prometheus

from sensorgraph.core.types import Json
from sensorgraph.history.journal import CollectionState
from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.status import monitor_problems, newest_row, run_problems, training_age

HEALTH = {
    "newest_row_age_seconds": "Wherever it arrived",
    "last_good_run_age_seconds": "Since a retraining run last ended well",
    "training_age_seconds": "From the newest row that the champion has learned from to the newest row of all",
    "runs_failing": "1 if the last run failed or was interrupted, or the next is overdue",
    "monitor_failing": "1 if the monitor has died, or cannot read the asset's source or files",
}


class ServiceMetrics:
    def __init__(self) -> None:
        self.registry = into = prometheus.CollectorRegistry()
        self.rows = prometheus.Counter("sensorgraph_rows", "Rows answered", ["asset", "status"], registry=into)
        self.alarms = prometheus.Counter("sensorgraph_alarm_rows", "Rows under alarm", ["asset"], registry=into)
        self.seconds = prometheus.Histogram("sensorgraph_scoring_seconds", "Time to score", ["asset"], registry=into)
        self.version = prometheus.Gauge("sensorgraph_model_version", "The version served", ["asset"], registry=into)
        self.health = {
            name: prometheus.Gauge(f"sensorgraph_{name}", text, ["asset"], registry=into)
            for name, text in HEALTH.items()
        }
        self.latest = {
            name: prometheus.Gauge(f"sensorgraph_{name}", f"The latest {name}", ["asset"], registry=into)
            for name in ("score", "threshold", "alarm")
        }

    def update_health(self, paths: AssetPaths, state: CollectionState) -> None:
        """Set the gauges of an asset's health. What is unknown has no sample."""
        succeeded, whole = LastRun.load(paths, RETRAINING).succeeded, AssetPaths(paths.root, WHOLE_WORKSPACE)
        values = (
            newest_row(paths, state)[1],
            succeeded and time.time() - succeeded,
            training_age(paths, state)[1],
            bool(run_problems(paths) + run_problems(whole)),
            bool(monitor_problems(state)),
        )
        for gauge, value in zip(self.health.values(), values):
            if value is not None:
                gauge.labels(paths.asset).set(value)
        for gauge, value in zip(self.latest.values(), (state.latest or ())[1:]):  # the monitor's too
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
