"""Keep each column's moving averages for one stream of rows, in each view that a model has."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.evidence.scales import outside
from sensorgraph.evidence.statistics import (
    LEAST_STEP,
    OF_RESIDUALS,
    QUIETEST,
    Series,
    Statistic,
    baseline_of,
    change_of,
    familiar_z,
    level_series,
    outlier_series,
    step_series,
)
from sensorgraph.evidence.view import Basis, View
from sensorgraph.signals.habit_sources import HabitSource, Response
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.residuals import UNFAMILIAR, Residuals
from sensorgraph.signals.rows import Quality, Rows

# Usual levels, up to which the baseline goes on following a column with a finding. A step that ends
# within the seasons' own wandering is thus over after some weeks, and a larger one is not.
SEASONAL_LEVELS = 5.0
HIGHEST_BASELINE = 2.0  # so that it never catches up with a large fault
# A finding starts where its average last had a usual size. A slow average lags, and must have had
# this share of that size.
QUIET = 0.4
BLURRED = 0.3  # if hidden sources leave this share of a column's error, its steps are not the usual
SERIES: dict[Basis, tuple[Series, ...]] = {
    "others": ("change", "level", "scatter", "range", "outliers"),
    "inputs": ("change", "level", "scatter"),
    "reference": ("level", "loaded"),
}


class Track(NamedTuple):
    """One statistic in one view."""

    basis: Basis
    statistic: Statistic


@dataclass(frozen=True)
class Preview:
    """What some rows would add. It holds up to the first at which a finding begins or ends."""

    residuals: dict[Basis, Residuals]
    familiar: dict[Basis, Array]  # [rows, columns] z, where the sources are familiar
    baselines: dict[Basis, Array]  # [3, rows, columns]
    series: list[Array]  # by track, [rows, columns]
    averages: Array  # [tracks, rows, columns]
    quiet_rows: Array  # [rows, columns] since the last outlier


class EvidenceBank:
    """The moving averages of one stream.

    Args:
        preparation: The model's.
        views: Its views. The first is that of the other sensors.
        habit_sources: Those of the rows.
        budget: In false incidents a month.
    """

    STATE = ("tainted_until", "averages", "usual_until", "baselines", "familiar", "quiet_rows")

    def __init__(
        self,
        preparation: Preparation,
        views: Mapping[Basis, View],
        habit_sources: list[HabitSource],
        budget: float,
    ) -> None:
        quantities = preparation.signals.quantities
        self.views = views
        self.step = max(preparation.pace.step, LEAST_STEP)
        # A delayed source still holds a fault for a while after the fault has ended.
        self.pasts = np.full(len(habit_sources), -1)
        self.memories = np.zeros(len(habit_sources), np.int64)
        for place, source in enumerate(habit_sources):
            if isinstance(source, Response) and source.source in quantities:
                self.pasts[place] = quantities.index(source.source)
                self.memories[place] = source.memory * preparation.pace.step
        self.tainted_until = np.full(len(habit_sources), np.iinfo(np.int64).min)

        self.tracks: list[Track] = []
        usual = []
        limits = []
        for basis, view in views.items():
            series = SERIES[basis]
            if basis == "others" and "reference" not in views:  # it is its own reference
                series += SERIES["reference"]
            of_view = view.scales.limits(budget / 2 if "inputs" in views else budget)
            for statistic, size, limit in zip(OF_RESIDUALS, view.scales.usual, of_view):
                is_unused = statistic.series in ("loaded", "outliers") and np.isinf(limit).all()
                if statistic.series in series and not is_unused:
                    self.tracks.append(Track(basis, statistic))
                    lags = statistic.duration > DAY or statistic.series == "range"
                    usual.append(QUIET * size if lags else size)
                    limits.append(limit)
        self.usual = np.where(preparation.is_input, np.inf, usual)
        self.limits = np.where(preparation.is_input, np.inf, limits)
        self.durations = np.array([track.statistic.duration for track in self.tracks])
        self.is_scatter = np.array([track.statistic.series == "scatter" for track in self.tracks])
        self.is_change = np.array([track.statistic.series == "change" for track in self.tracks])
        self.is_range = np.array([track.statistic.series == "range" for track in self.tracks])
        self.is_outliers = np.array([track.statistic.series == "outliers" for track in self.tracks])
        self.is_loss = np.array([track.statistic.holds for track in self.tracks])

        self.averages = np.zeros(self.limits.shape)
        # the last time at which each was quiet
        self.usual_until = np.full(self.limits.shape, -1, np.int64)
        self.baselines = {basis: np.zeros((3, len(quantities))) for basis in views}
        self.quiet_rows = np.zeros(len(quantities), int)
        self.familiar = {basis: np.full(len(quantities), np.nan) for basis in views}

    def tracks_of(self, basis: Basis, series: Series) -> list[int]:
        """Return the indices of a series' tracks, the shortest first."""
        return [
            index
            for index, track in enumerate(self.tracks)
            if (track.basis, track.statistic.series) == (basis, series)
        ]

    def sizes(self, averages: Array) -> Array:
        """Return the evidence in some averages, [tracks, ...]. Under load, only a loss counts."""
        sizes = np.abs(averages)
        sizes[self.is_loss] = np.maximum(-averages[self.is_loss], 0)
        return np.asarray(sizes)

    def dependants(self, column: int) -> Array:
        """Return a mask of the columns that have a column among their sources."""
        masks = [view.dependants(column) for view in self.views.values()]
        return np.asarray(np.any(masks, axis=0))

    def preview(self, rows: Rows, followed: Array) -> Preview:
        """Look ahead at some rows, and change nothing.

        Args:
            rows: With times in microseconds.
            followed: [columns] those with a finding. They are hidden, and their widening has a
                tighter bound, so that "unsure" does not pass for "recovered".
        """
        is_tainted = rows.clock[:, None] <= self.tainted_until
        rows = replace(rows, habit_sources=np.where(is_tainted, np.nan, rows.habit_sources))
        is_excused = rows.has(Quality.EXCUSED) & ~followed
        is_unknown = (
            (rows.has(Quality.DRAGGED) & ~followed) | is_excused | rows.has(Quality.UNKNOWN)
        )
        ahead = Preview(
            {},
            {},
            {},
            [],
            np.empty((len(self.tracks), *rows.values.shape)),
            np.empty(rows.values.shape, int),
        )
        for basis, view in self.views.items():
            residuals = ahead.residuals[basis] = view.residuals(rows, followed)
            judged = Residuals(
                observed=np.where(is_unknown, np.nan, residuals.observed),
                expected=residuals.expected,
                std=residuals.std + rows.rounding,
                widening=np.where(
                    followed, residuals.widening.clip(max=UNFAMILIAR), residuals.widening
                ).astype(np.float32),
                hidden_std=residuals.hidden_std * ~followed,
            )
            level = level_series(judged, view.spread)
            values = {"level": level, "change": level}
            if self.tracks_of(basis, "loaded"):
                values["loaded"] = np.where(judged.expected > view.mean, level, np.nan)
            if basis != "reference":
                seasonal = SEASONAL_LEVELS * np.nan_to_num(view.scales.usual_level, posinf=0)
                band = np.where(followed, seasonal.clip(max=HIGHEST_BASELINE), np.inf)
                ahead.baselines[basis] = baseline_of(
                    level, view.scales.calm, band, self.baselines[basis], self.step
                )
                ahead.familiar[basis] = familiar_z(replace(judged, widening=residuals.widening))
                values["scatter"] = self._scatter(basis, ahead, rows)
            if basis == "others":
                standard = (
                    np.where(is_excused, np.nan, residuals.observed - view.mean) / view.spread
                )
                values["range"] = outside(standard, view.scales.range)
                values["outliers"], ahead.quiet_rows[:] = outlier_series(
                    change_of(level, ahead.baselines[basis]), self.quiet_rows, self.step
                )
            self._add_tracks(ahead, basis, values)
        return ahead

    def _add_tracks(self, ahead: Preview, basis: Basis, values: Mapping[str, Array]) -> None:
        """Add the series and the averages of one view to a preview."""
        baseline = ahead.baselines.get(basis, self.baselines[basis])
        for index, (own_basis, statistic) in enumerate(self.tracks):
            if own_basis == basis:
                series = statistic.series_from(values[statistic.series], baseline)
                ahead.series.append(series)
                ahead.averages[index] = statistic.average(series, self.averages[index], self.step)

    def commit(self, ahead: Preview, times: Array, followed: Array) -> None:
        """Take in the first rows of a preview, which have these times."""
        last = len(times) - 1
        is_tainted = np.append(followed, False)[self.pasts]
        self.tainted_until[is_tainted] = times[-1] + self.memories[is_tainted]
        self.usual_until[self.usual_until < 0] = times[0]
        is_usual = self.sizes(ahead.averages[:, : last + 1]) <= self.usual[:, None]
        last_usual = times[last - is_usual[:, ::-1].argmax(1)]
        self.usual_until = np.where(is_usual.any(1), last_usual, self.usual_until)
        self.averages = ahead.averages[:, last].copy()
        self.quiet_rows = ahead.quiet_rows[last].copy()
        for basis in ahead.baselines:
            self.baselines[basis] = ahead.baselines[basis][:, last].copy()
            self.familiar[basis] = ahead.familiar[basis][last].copy()

    def _scatter(self, basis: Basis, ahead: Preview, rows: Rows) -> Array:
        view = self.views[basis]
        steps = step_series(ahead.familiar[basis], self.familiar[basis])
        steps[rows.all_have(Quality.OFF_PACE)] = np.nan
        residuals = ahead.residuals[basis]
        steps[(residuals.hidden_std > BLURRED * residuals.std) | (rows.rounding > 0)] = np.nan
        return np.asarray((steps - view.scales.usual_step).clip(QUIETEST))
