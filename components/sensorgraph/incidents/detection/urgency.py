"""Follow how urgent each deviation is, as its rows arrive."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sensorgraph.core.time import DAY, HOUR
from sensorgraph.core.types import Array
from sensorgraph.evidence.finding import Deviation
from sensorgraph.evidence.log import RECENT_ROWS, Log
from sensorgraph.evidence.statistics import LEAST_ROWS, evidence_step
from sensorgraph.incidents.detection.priority import (
    CRITICAL,
    DOUBLED,
    WARNING,
    SensorRanges,
    rank_of,
)
from sensorgraph.signals.preparation import Preparation

SUSTAINED = 2 * HOUR  # for most of which a reading must be far out, so that no spike is critical
NEAR_LIMIT = 0.8  # of the way from the expected value to a limit


class Urgency:
    """Rates the findings of the evidence bank."""

    def __init__(self, preparation: Preparation) -> None:
        self.preparation = preparation
        self.signals = self.preparation.signals
        self.ranges = SensorRanges.of(self.preparation)
        self.step = evidence_step(self.preparation.pace.step)
        self.short_rows = max(SUSTAINED // self.step, LEAST_ROWS)
        self.long_rows = int(np.clip(DAY // self.step, 3 * LEAST_ROWS, RECENT_ROWS))

    def assess(self, finding: Deviation, log: Log, count: int) -> None:
        """Note each priority that a finding reaches in the last `count` rows of a log."""
        new = np.arange(len(log.times) - count, len(log.times))
        rows = new[finding.covers(log.times[new])]
        if len(rows) and CRITICAL not in finding.priorities:
            ranks = self._ranks(finding, log, rows)
            for rank in np.unique(ranks).tolist():
                finding.priorities.setdefault(rank, int(log.times[rows[ranks == rank][0]]))

    def _ranks(self, finding: Deviation, log: Log, rows: Array) -> Array:
        """Rate a finding in some consecutive rows of a log."""
        column = finding.column
        explanation = finding.explanation
        if not finding.is_of_level:
            change = explanation.change_of(column) if explanation and finding.is_scatter else 0
            return rank_of(np.full(len(rows), change / self.ranges.span[column]), np.inf, 0)

        def windows(table: Array, length: int) -> Array:
            """Return the last rows of the finding up to each row, as [rows, length]."""
            first = max(rows[0] - length + 1, 0)
            own = slice(first, rows[-1] + 1)
            values = np.where(log.times[own] >= finding.start, table[own, column], np.nan)
            padded = np.append(np.full(length - 1 - (rows[0] - first), np.nan), values)
            return sliding_window_view(padded, length)

        expected = log.expected[finding.basis]
        recent = windows(log.observed, self.short_rows)
        observed = _median(recent)
        residual = _median(recent - windows(expected, self.short_rows))
        lasting = _mean(windows(log.observed, self.long_rows) - windows(expected, self.long_rows))
        is_sustained = np.isfinite(recent).sum(1) >= max(self.short_rows // 2, LEAST_ROWS)
        size = self.ranges.size(observed, observed - residual, column)
        z = _mean(windows(log.z[finding.basis], self.long_rows))
        beyond = self.ranges.beyond(observed, column)
        has_doubled = np.abs(lasting) >= DOUBLED * finding.first_size
        has_doubled &= log.times[rows] - finding.raised >= self.short_rows * self.step
        ranks = np.minimum(
            rank_of(size, z, beyond, has_doubled), np.where(is_sustained, CRITICAL, WARNING)
        )

        limits = self.preparation.limits.get(int(self.signals.owners[column]))
        limit = limits.towards(finding.sign) if limits else None
        if limit is not None and self.signals.kind(self.signals.columns[column]).is_linear:
            room = finding.sign * (limit - self.signals.origins[column] - (observed - residual))
            ranks[is_sustained & (finding.sign * residual >= NEAR_LIMIT * room)] = CRITICAL
        return ranks


def _median(windows: Array) -> Array:
    """Return the median of the known values in each row, or NaN."""
    ordered = np.sort(windows, axis=1)
    counts = np.isfinite(windows).sum(1, keepdims=True)
    middles = np.hstack([(counts - 1) // 2, counts // 2]).clip(0, windows.shape[1] - 1)
    return np.asarray(np.take_along_axis(ordered, middles, 1).mean(1))


def _mean(windows: Array) -> Array:
    return np.asarray(np.nansum(windows, 1) / np.isfinite(windows).sum(1).clip(1))
