"""Flag the rows that are evidence by themselves, without the evidence bank's averages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sensorgraph.core.types import Array
from sensorgraph.evidence.bursts import FAINT, MAIN
from sensorgraph.evidence.log import RECENT_ROWS
from sensorgraph.evidence.statistics import Series
from sensorgraph.incidents.priority import CRITICAL, WARNING, SensorRanges, rank_of
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE
from sensorgraph.signals.rows import Quality, Rows

# A burst needs no confirmation if it has this many thresholds, or if it is over the threshold and
# one sensor's error is this many times what it reaches in one normal row of a hundred.
STRONG, LARGE_ERROR = 1.5, 4.0
# Of a row's score. If hidden sensors have more, the other sensors' parts are not trusted.
BENT = 0.2
# times a sensor's recent mean distance from its level. Noise alone does not reach that
STANDS_OUT = 6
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
        rows = np.flatnonzero(strengths.max(1) > FAINT)
        strength = strengths[rows].max(1)
        is_large = (strength > 1) & (sizes[rows, 0].max(1) > LARGE_ERROR)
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

    def news(self, bursts: Bursts, context: Rows, parts: Array, known: Array) -> Flagged:
        """Leave out the bursts that the network doubts, and those that a known problem explains.

        A hidden sensor bends a detector's errors. While it does, the lead of a burst must be far
        from where it has lately been. So must one whose `direction` or `least_change` is set.

        Args:
            bursts: Those of some rows.
            context: Those rows, after the ones that came before.
            parts: [rows, columns] of the detector's score.
            known: [rows, columns] the readings that are hidden.
        """
        places = bursts.rows + len(context) - len(known)
        rows = context.take(places)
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
            is_confirmed = np.abs(residuals.z[:, 0]) > USUAL_RANGE
            is_news[own] &= is_confirmed | bursts.needs_no_confirmation[own]
            settings = self.preparation.settings_of(self.preparation.signals.columns[lead])
            if settings.is_choosy:
                errors = rows.values[own, lead] - expected[own]
                is_news[own] &= [settings.cares_about(error) for error in errors.tolist()]
            doubtful = own[is_news[own] & (is_bent[own] | settings.is_choosy)]
            for hidden in np.unique(known[doubtful], axis=0):
                alike = doubtful[(known[doubtful] == hidden).all(1)]
                is_news[alike] = self._stands_out(context, places[alike], lead, hidden)

        size = self.ranges.size(rows.values[lead_cells], expected, leads)
        beyond = self.ranges.beyond(rows.values, np.arange(known.shape[1])) * (is_main & ~known)
        ranks = rank_of(size, np.inf, beyond.max(1)).clip(max=WARNING)
        ranks[(is_main.sum(1) >= WIDE) & ~is_bent] = WARNING
        return Flagged("errors", bursts.rows[is_news], bursts.sizes[is_news], ranks[is_news])

    def _stands_out(self, context: Rows, places: Array, column: int, hidden: Array) -> Array:
        """Return whether a column's z in some rows is far from zero, and from that before them."""
        first = max(int(places[0]) - RECENT_ROWS, 0)
        rows = context.take(slice(first, int(places[-1]) + 1))
        z = np.nan_to_num(self.view.residuals(rows, hidden, np.array([column])).z[:, 0])
        before = sliding_window_view(np.pad(z, (RECENT_ROWS, 0)), RECENT_ROWS)[places - first]
        level = before.mean(1)
        spread = np.abs(before - level[:, None]).mean(1).clip(np.sqrt(2 / np.pi))
        now = z[places - first]
        return np.asarray(np.minimum(np.abs(now), np.abs(now - level)) > STANDS_OUT * spread)
