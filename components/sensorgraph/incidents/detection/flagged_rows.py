"""Flag the rows that are evidence by themselves, without the evidence bank's averages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sensorgraph.core.types import Array
from sensorgraph.evidence.bursts import MAIN
from sensorgraph.evidence.log import RECENT_ROWS, Log
from sensorgraph.evidence.statistics import Series
from sensorgraph.incidents.detection.priority import CRITICAL, WARNING, SensorRanges, rank_of
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE
from sensorgraph.signals.rows import Quality, Rows

# A burst needs no confirmation if it has this many thresholds, or if one sensor's error
# is this many times what it reaches in one normal row of a hundred.
STRONG, LARGE_ERROR = 1.5, 4.0
# Of a row's score. If hidden sensors have more, the other sensors' parts are not trusted.
BENT = 0.2
# times a sensor's recent median distance from its level. Noise alone does not reach that
STANDS_OUT = 7
LEAST_DISTANCE = 0.7  # that of normal noise
WIDE = 3  # sensors. A burst in so many is a warning, as each one's residual may be small
NO_EVIDENCE = Quality.DISTRUSTED | Quality.EXCUSED


class Flagged(NamedTuple):
    """The rows that one series has flagged."""

    series: Series
    rows: Array
    sizes: Array  # [flagged rows, columns] each one's part
    ranks: Array  # [flagged rows] of their priority

    @classmethod
    def of_sensor(
        cls, series: Series, rows: Array, sensor: int, columns: int, rank: int
    ) -> "Flagged":
        sizes = np.broadcast_to(np.eye(1, columns, sensor), (len(rows), columns))
        return cls(series, rows, sizes, np.full(len(rows), rank))


class Bursts(NamedTuple):
    """The rows in which a detector's errors are far larger than usual."""

    rows: Array
    sizes: Array  # [those rows, columns] each one's part, on the stronger time scale
    needs_no_confirmation: Array  # [those rows]

    @classmethod
    def among(cls, sizes: Array, strengths: Array) -> "Bursts":
        """Pick them from the results of a `BurstDetector`."""
        rows = np.flatnonzero(strengths.max(1) > 1)
        strength = strengths[rows].max(1)
        is_large = sizes[rows, 0].max(1) > LARGE_ERROR
        return cls(rows, sizes[rows, strengths[rows].argmax(1)], is_large | (strength > STRONG))

    @property
    def is_main(self) -> Array:
        """A mask of the columns with a fair share in each row."""
        return np.asarray(self.sizes >= MAIN * self.sizes.max(1, keepdims=True))


def breaches(rows: Rows, sensors: int) -> Iterator[Flagged]:
    """Flag the crossed limits and the new states, for each sensor apart."""
    kinds: list[tuple[Series, Quality, int]] = [
        ("limit", Quality.BEYOND_LIMIT, CRITICAL),
        ("state", Quality.NEW_STATE, WARNING),
    ]
    for series, flag, rank in kinds:
        is_flagged = rows.has(flag)
        for sensor in np.flatnonzero(is_flagged[:, :sensors].any(0)).tolist():
            own_rows = np.flatnonzero(is_flagged[:, sensor])
            yield Flagged.of_sensor(series, own_rows, sensor, is_flagged.shape[1], rank)


class BurstFilter:
    """Keeps the bursts that are news, and rates them."""

    def __init__(self, relations: RelationModel) -> None:
        self.preparation = relations.preparation
        self.view = relations.views["others"]
        self.ranges = SensorRanges.of(self.preparation)
        quantities = self.preparation.signals.quantities
        self.of_routines = [
            quantities.index(one.target) for one in self.preparation.habits.profiles
        ]

    def news(self, bursts: Bursts, rows: Rows, parts: Array, known: Array, log: Log) -> Flagged:
        """Leave out the bursts that the network doubts, and those that a known problem explains.

        A hidden sensor bends a detector's errors. While it does, the lead of a burst must be far
        from where it has lately been. So must one whose `direction` or `least_change` is set.

        Args:
            bursts: Those of some rows.
            rows: Those rows.
            parts: [rows, columns] of the detector's score.
            known: [rows, columns] the readings that are hidden.
            log: The evidence bank's, with these rows.
        """
        rows = rows.take(bursts.rows)
        leads = bursts.sizes.argmax(1)
        lead_cells = np.arange(len(leads)), leads
        known = known[bursts.rows]
        parts = np.abs(parts[bursts.rows])
        is_bent = known[lead_cells] | ((parts * known).sum(1) > BENT * parts.sum(1))
        is_main = bursts.is_main
        is_news = ~(is_main & rows.has(NO_EVIDENCE)).any(1) & ~rows.all_have(Quality.OFF_PACE)

        expected = np.zeros(len(leads))
        for lead in np.unique(leads).tolist():
            own = np.flatnonzero(leads == lead)
            residuals = self.view.residuals(rows.take(own), known[own], np.array([lead]))
            expected[own] = residuals.expected[:, 0]
            # The sensors of a job that does not run agree with each other.
            is_confirmed = (np.abs(residuals.z[:, 0]) > USUAL_RANGE) | (lead in self.of_routines)
            is_news[own] &= is_confirmed | bursts.needs_no_confirmation[own]
            settings = self.preparation.settings_of(self.preparation.signals.columns[lead])
            if settings.is_choosy:
                errors = rows.values[own, lead] - expected[own]
                is_news[own] &= [settings.cares_about(error) for error in errors.tolist()]
            is_doubtful = is_news[own] & (is_bent[own] | settings.is_choosy)
            doubtful = own[is_doubtful]
            is_news[doubtful] = _stands_out(
                residuals.z[is_doubtful, 0], rows.clock[doubtful], lead, log
            )

        size = self.ranges.size(rows.values[lead_cells], expected, leads)
        beyond = self.ranges.beyond(rows.values, np.arange(known.shape[1])) * (is_main & ~known)
        ranks = rank_of(size, np.inf, beyond.max(1)).clip(max=WARNING)
        ranks[(is_main.sum(1) >= WIDE) & ~is_bent] = WARNING
        return Flagged("errors", bursts.rows[is_news], bursts.sizes[is_news], ranks[is_news])


def _stands_out(z: Array, times: Array, column: int, log: Log) -> Array:
    """Return whether a column's z at some times is far from zero, and from that in earlier rows."""
    logged = np.pad(np.nan_to_num(log.z["others"][:, column]), (RECENT_ROWS, 0))
    before = sliding_window_view(logged, RECENT_ROWS)[np.searchsorted(log.times, times)]
    level = np.median(before, axis=1)
    spread = np.median(np.abs(before - level[:, None]), axis=1).clip(LEAST_DISTANCE)
    return np.asarray(np.minimum(np.abs(z), np.abs(z - level)) > STANDS_OUT * spread)
