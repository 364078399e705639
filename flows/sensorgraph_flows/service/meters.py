"""What the service tells Prometheus."""

import prometheus_client as prometheus

from sensorgraph.workspace.storage import Json


class Meters:
    def __init__(self) -> None:
        self.registry = into = prometheus.CollectorRegistry()
        self.rows = prometheus.Counter("sensorgraph_rows", "Rows answered", ["asset", "status"], registry=into)
        self.alarms = prometheus.Counter("sensorgraph_alarm_rows", "Rows under alarm", ["asset"], registry=into)
        self.seconds = prometheus.Histogram("sensorgraph_scoring_seconds", "Time to score", ["asset"], registry=into)
        self.version = prometheus.Gauge("sensorgraph_model_version", "The version served", ["asset"], registry=into)
        self.latest = {
            name: prometheus.Gauge(f"sensorgraph_{name}", f"The latest {name}", ["asset"], registry=into)
            for name in ("score", "threshold", "alarm")
        }

    def count(self, asset: str, rows: list[Json], seconds: float) -> None:
        self.seconds.labels(asset).observe(seconds)
        self.alarms.labels(asset).inc(sum(row["alarm"] for row in rows))
        for row in rows:
            self.rows.labels(asset, row["status"].partition(":")[0]).inc()
        if scored := [row for row in rows if row["score"] is not None]:
            for name, gauge in self.latest.items():
                gauge.labels(asset).set(scored[-1][name])
