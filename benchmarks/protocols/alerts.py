"""What the scorecard compares: sensorgraph, fixed limits and chance, each as a source of alerts.

It uses only the public interface, so that any release can be measured.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import polars as pl

import sensorgraph
from benchmarks.harness.suite import Figures, mean_of

LIMITS = "fixed limits"
CHANCE_DRAWS = 50
NOT_SENSORS = ("timestamp", "label")


@dataclass(frozen=True)
class Alert:
    """An incident. Its times are on the clock of `clock_of`."""

    start: int
    raised: int
    seen: int  # the last row in which it showed
    end: int  # the last row, if it is still open
    is_open: bool
    sensors: Sequence[str]  # the leading one first
    problem: str | None = None  # of the data, if it is not about the machine
    # when it became a warning or more, and critical. Without priorities, each alert is a warning
    warned: int | None = None
    critical: int | None = None


@dataclass(frozen=True)
class Watched:
    """The alerts in one recording."""

    clock: np.ndarray
    sensors: Sequence[str]
    alerts: Sequence[Alert]

    def is_under_alert(self) -> np.ndarray:
        """Return whether an alert is open in each row."""
        is_open = np.zeros(len(self.clock), bool)
        for alert in self.alerts:
            is_open |= (self.clock >= alert.raised) & (self.clock <= alert.end)
        return is_open

    def warnings(self) -> "Watched":
        """Leave out the notices. An alert then counts from when it became more than one."""
        alerts = [
            replace(alert, raised=alert.warned) for alert in self.alerts if alert.warned is not None
        ]
        return replace(self, alerts=alerts)

    def keeping(self, is_wanted: Callable[[Alert], bool]) -> "Watched":
        return replace(self, alerts=[alert for alert in self.alerts if is_wanted(alert)])


class Watcher(Protocol):
    def watch(self, rows: pl.DataFrame) -> Watched:
        """Find the alerts in some rows, starting from a fresh state."""

    def score(self, rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's score, and whether it is under alarm."""


def clock_of(rows: pl.DataFrame) -> np.ndarray:
    """Return the rows' times in microseconds, or their numbers if they have no times."""
    if "timestamp" not in rows.columns:
        return np.arange(len(rows))
    return rows["timestamp"].dt.epoch("us").to_numpy()


def tick_of(moment: Any) -> int:
    """Convert a row number or a time to the clock of `clock_of`."""
    if isinstance(moment, int):
        return moment
    return int(np.datetime64(str(moment).removesuffix("Z"), "us").astype(np.int64))


def sensors_of(rows: pl.DataFrame) -> list[str]:
    return [name for name in rows.columns if name not in NOT_SENSORS]


def as_inputs(names: Sequence[str]) -> dict[str, Any]:
    return {name: {"role": "input"} for name in names}


def fit_watcher(
    variant: str, history: pl.DataFrame, seed: int, sensors: Mapping[str, Any] | None = None
) -> Watcher:
    """Fit `LIMITS`, or a detector by its name. `sensors` is that section of the settings."""
    history = history.drop("label", strict=False)
    sensors = sensors or {}
    if variant == LIMITS:
        inputs = [name for name, settings in sensors.items() if settings.get("role") == "input"]
        return FixedLimits(history.drop(inputs))
    return Product(sensorgraph.fit(history, variant, sensors=sensors, train={"seed": seed}))


@dataclass(frozen=True)
class Product:
    model: Any

    def watch(self, rows: pl.DataFrame) -> Watched:
        clock = clock_of(rows)
        alerts = [
            Alert(
                start=tick_of(incident["start"]),
                raised=tick_of(incident["raised"]),
                seen=tick_of(incident["seen"]),
                end=int(clock[-1]) if incident["end"] is None else tick_of(incident["end"]),
                is_open=incident["end"] is None,
                sensors=[entry["sensor"] for entry in incident["sensors"]],
                problem=incident["problem"],
                warned=_first_time_at(incident, "warning", "critical"),
                critical=_first_time_at(incident, "critical"),
            )
            for incident in self.model.incidents(rows.drop("label", strict=False))
        ]
        return Watched(clock, sensors_of(rows), alerts)

    def score(self, rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        scores = self.model.score(rows.drop("label", strict=False))
        return scores["score"].to_numpy(), scores["alarm"].to_numpy()


def _first_time_at(incident: Mapping[str, Any], *priorities: str) -> int | None:
    changes = incident.get("priorities", [{"time": incident["raised"], "priority": "warning"}])
    return next((tick_of(one["time"]) for one in changes if one["priority"] in priorities), None)


class FixedLimits:
    """What an engineer would set up without a model.

    An alert is raised when a sensor lies more than a quarter of its range outside the range of the
    history, for two rows in a row.
    """

    TAIL = 0.001  # of the history, on either side, that its range leaves out
    MARGIN = 0.25
    MERGED_ROWS = 36  # alarms that are no further apart belong to one alert
    TOTALISERS = ("TOTAL_YIELD", "e")  # they only ever rise, so nobody would give them a limit

    def __init__(self, history: pl.DataFrame) -> None:
        self.sensors = [
            name
            for name in sensors_of(history)
            if name not in self.TOTALISERS
            and history[name].dtype.is_numeric()
            and history[name].count() >= len(history) // 2
        ]
        quantiles = [self.TAIL, 1 - self.TAIL]
        self.low, self.high = np.nanquantile(self._values(history), quantiles, axis=0)

    def watch(self, rows: pl.DataFrame) -> Watched:
        clock = clock_of(rows)
        excess = self._excess(rows)
        alarms = np.flatnonzero(excess.max(axis=1) > self.MARGIN)
        breaks = np.flatnonzero(np.diff(alarms) > self.MERGED_ROWS) + 1
        alerts = []
        for group in np.split(alarms, breaks) if len(alarms) else ():
            first, last = group[0], group[-1]
            ranking = np.argsort(-excess[first], kind="stable")
            beyond = [column for column in ranking if excess[first, column] > self.MARGIN]
            alerts.append(
                Alert(
                    start=int(clock[first]),
                    raised=int(clock[first]),
                    seen=int(clock[last]),
                    end=int(clock[last]),
                    is_open=last + self.MERGED_ROWS >= len(clock),
                    sensors=[self.sensors[column] for column in beyond],
                    warned=int(clock[first]),
                )
            )
        return Watched(clock, sensors_of(rows), alerts)

    def score(self, rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        scores = self._excess(rows).max(axis=1)
        return scores, scores > self.MARGIN

    def _values(self, rows: pl.DataFrame) -> np.ndarray:
        return rows.select(self.sensors).cast(pl.Float64).to_numpy()

    def _excess(self, rows: pl.DataFrame) -> np.ndarray:
        """Return how many ranges each sensor has been outside its range for two rows."""
        values = self._values(rows)
        excess = np.maximum(values - self.high, self.low - values) / (self.high - self.low + 1e-9)
        previous = np.vstack([np.full(len(self.sensors), np.nan), excess[:-1]])
        return np.nan_to_num(np.minimum(excess, previous), nan=-1)


def scrambled(watched: Watched, random: np.random.Generator) -> Watched:
    """Move each alert to a random row, and give it random sensors. It keeps its duration."""
    last = int(watched.clock[-1])
    alerts = []
    for alert in watched.alerts:
        shift = int(random.choice(watched.clock)) - alert.raised
        alerts.append(
            replace(
                alert,
                start=alert.start + shift,
                raised=alert.raised + shift,
                seen=min(alert.seen + shift, last),
                end=min(alert.end + shift, last),
                is_open=alert.end + shift >= last,
                warned=None if alert.warned is None else alert.warned + shift,
                critical=None if alert.critical is None else alert.critical + shift,
                sensors=random.permutation(watched.sensors)[: len(alert.sensors)].tolist(),
            )
        )
    return replace(watched, alerts=alerts)


def with_chance(
    judge: Callable[[Sequence[Watched]], Figures], recordings: Sequence[Watched], seed: int
) -> Figures:
    """Judge some recordings, and add as `chance NAME` what as many random alerts would score."""
    figures = judge(recordings)
    random = np.random.default_rng(seed)
    draws = [
        judge([scrambled(watched, random) for watched in recordings]) for _ in range(CHANCE_DRAWS)
    ]
    return {
        **figures,
        **{f"chance {name}": mean_of(draw[name] for draw in draws) for name in figures},
    }
