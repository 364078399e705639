"""Sources that habits give the relation network: a calendar profile, or another column's past."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.ewma import smooth
from sensorgraph.core.time import DAY, HOUR, SECOND
from sensorgraph.core.types import Array, Json
from sensorgraph.signals.timing.calendar import OUTSIDE, Calendar

EVERY_COLUMN = ""  # as a target
MOST_UNKNOWN = 0.02  # of a response, for it to be known


@dataclass(frozen=True)
class Profile:
    """What the calendar adds to a column, in its own units. It is linear between its knots."""

    target: str
    calendar: Calendar
    knots: Sequence[int]  # positions, rising from the start of the cycle to its end
    levels: Sequence[float]

    def at(self, times: Array) -> Array:
        positions = self.calendar.place(times)[1]
        return np.where(positions == OUTSIDE, 0, np.interp(positions, self.knots, self.levels))


@dataclass(frozen=True)
class Response:
    """A source's moving average over `lag` rows, as it was `delay` rows ago."""

    target: str
    source: str
    delay: int
    lag: int  # 1 for a pure delay
    step: int | None  # microseconds from row to row; None if they had no times

    @property
    def reach(self) -> float:
        """How long its target takes to follow, on average: in seconds, or in rows if they had no
        times.
        """
        return (self.delay + self.lag - 1) * (self.step / SECOND if self.step else 1)

    @property
    def memory(self) -> int:
        """For how many rows a reading shows in it."""
        return self.delay + 4 * (self.lag - 1)


HabitSource = Profile | Response


def time_of_day(zone: str | None) -> list[Profile]:
    """Return the sine and the cosine of the time of day, which any column may use."""
    knots = np.arange(25) * HOUR
    angles = 2 * np.pi * knots / DAY
    return [
        Profile(EVERY_COLUMN, Calendar("day", zone), knots.tolist(), wave(angles).round(6).tolist())
        for wave in (np.sin, np.cos)
    ]


def source_from_json(stored: Json) -> HabitSource:
    if "knots" not in stored:
        return Response(**stored)
    return Profile(
        stored["target"], Calendar(**stored["calendar"]), stored["knots"], stored["levels"]
    )


class HabitSourceStream:
    """Computes habit sources for one stream of rows. `columns` names the columns of those."""

    STATE = ("positions", "averages", "state")

    def __init__(self, sources: Sequence[HabitSource], columns: Sequence[str]) -> None:
        self.sources, index = sources, {name: column for column, name in enumerate(columns)}
        # A reference that was handed on may respond to a sensor that is gone.
        responses = {
            n: one
            for n, one in enumerate(sources)
            if isinstance(one, Response) and one.source in index
        }
        self.places = list(responses)
        self.columns = [index[one.source] for one in responses.values()]
        self.delays = np.array([one.delay for one in responses.values()], int)
        self.lags = np.array([one.lag for one in responses.values()], int)
        self.step = next((one.step for one in responses.values()), None)
        # of the last rows
        self.positions, self.averages = np.empty(0), np.empty((0, len(responses)))
        # [3, responses] moving averages of the known readings, of how many are unknown, and of
        # how many are unknown or skipped
        self.state: Array | None = None

    def push(self, times: Array | None, values: Array, unknown: Array) -> Array:
        """Return [rows, sources], with NaN where one rests on `unknown` readings."""
        computed = np.full((len(values), len(self.sources)), np.nan, np.float32)
        for place, source in enumerate(self.sources):
            if isinstance(source, Profile) and times is not None:
                computed[:, place] = source.at(times)
        if self.places and len(values):
            last = self.positions[-1] if len(self.positions) else -1
            positions = (
                times / self.step
                if self.step and times is not None
                else last + 1 + np.arange(len(values))
            )
            averages = self._averaged(positions, values[:, self.columns], unknown[:, self.columns])
            computed[:, self.places] = self._delayed(positions, averages)
        return computed

    def _averaged(self, positions: Array, values: Array, unknown: Array) -> Array:
        if self.state is None:
            self.state = np.array([[0.0], [1.0], [1.0]]).repeat(values.shape[1], axis=1)
        skipped = (
            np.diff(
                positions, prepend=self.positions[-1:] if len(self.positions) else positions[0]
            ).round()
            - 1
        )
        doubt = np.maximum(unknown, np.minimum(skipped[:, None], self.lags - 1))
        both = np.stack([np.where(unknown, 0, values), unknown, doubt], axis=1, dtype=float)
        for lag in np.unique(self.lags[self.lags > 1]).tolist():
            own = self.lags == lag
            state = self.state[:, own].ravel()
            both[..., own] = smooth(both[..., own].reshape(len(both), -1), state, 1 / lag).reshape(
                len(both), 3, -1
            )
            self.state[:, own] = state.reshape(3, -1)
        totals, unknown_share, doubt = both.swapaxes(0, 1)
        return np.asarray(totals / np.where(doubt > MOST_UNKNOWN, np.nan, 1 - unknown_share))

    def _delayed(self, positions: Array, averages: Array) -> Array:
        known, averages = np.append(self.positions, positions), np.vstack([self.averages, averages])
        wanted = positions[:, None] - self.delays
        own = np.arange(len(self.positions), len(known))[:, None]
        rows = np.searchsorted(known, wanted - 0.5).clip(own - self.delays, own)
        kept = slice(-self.delays.max() - 1, None)
        self.positions, self.averages = known[kept], averages[kept]
        is_near = np.abs(known[rows] - wanted) <= 0.5
        return np.where(is_near, np.take_along_axis(averages, rows, 0), np.nan)
