"""Find the rows of a stream that are in a burst, and say which sensors each is about."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import last_true, run_lengths
from sensorgraph.core.types import Array
from sensorgraph.evidence.bursts import MAIN, BurstDetector, BurstModel
from sensorgraph.evidence.finding_tracker import RecentLevels
from sensorgraph.incidents.detection.blame import weighed
from sensorgraph.incidents.detection.diagnosis import EvidenceTotals
from sensorgraph.incidents.detection.missed_routines import Missed
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE, Residuals
from sensorgraph.signals.rows import Quality, Rows

# times a sensor's recent mean distance from its level. Noise alone does not reach that
STANDS_OUT = 6
# Of a row's score. If a known problem has more, the other sensors' parts are not trusted, unless
# they make a sudden burst of their own.
BENT = 0.2
SUDDEN = 0.6  # thresholds, by which the short average of such a burst is ahead of the longer one
RISING = 0.5  # of the threshold; a burst starts where its evidence passed this


@dataclass(frozen=True)
class ScoredRows:
    """Consecutive rows, with what the detector made of them."""

    rows: Rows  # with times in microseconds
    scores: Scores
    parts: Array  # [rows, columns] of each row's own score
    blame: Array  # [rows, columns] each one's recent contribution
    onsets: Array  # [rows, sensors]


@dataclass(frozen=True)
class Burst:
    """One row of a burst. Its times are in microseconds."""

    row: int
    start: int
    raised: int
    lead: int  # a column
    sizes: Array  # [columns] each one's part in it
    strengths: Array  # [statistics] over 1 for a true burst
    alarm_rows: int  # for which the alarm has been on
    known: Array | None = None  # [columns] others that had a finding or were distrusted anyway

    @property
    def main(self) -> Array:
        """A mask of the columns with a fair share."""
        return np.asarray(self.sizes >= MAIN * self.sizes.max())

    @property
    def is_sudden(self) -> bool:
        short, longer = self.strengths
        return bool(short > 1 and short - longer > SUDDEN)

    @property
    def is_sustained(self) -> bool:
        """Whether it is no burst in itself, but the alarm has been on for hours."""
        return bool(self.strengths.max() <= 1)


class BurstFinder:
    STATE = ("detector", "rising_since", "alarm_rows")

    def __init__(self, relations: RelationModel, model: BurstModel) -> None:
        self.relations = relations
        self.preparation = relations.preparation
        self.signals = self.preparation.signals
        self.detector = BurstDetector(model, self.preparation.pace)
        settings = enumerate(map(self.preparation.settings_of, self.signals.columns))
        self.choosy = {column: own for column, own in settings if own.is_choosy}
        sources, targets = relations.graph.edge_index()
        adjacency = np.zeros((len(self.signals.sensors),) * 2, bool)
        adjacency[sources, targets] = adjacency[targets, sources] = True
        self.neighbours = adjacency[np.ix_(self.signals.owners, self.signals.owners)]
        self.reset()

    def reset(self) -> None:
        self.detector.reset()
        self.rising_since: int | None = None
        self.alarm_rows = 0

    def push(self, scored: ScoredRows) -> tuple[list[Burst], Array]:
        """Find the rows that are in a burst of sound readings, or in a sustained alarm.

        Returns:
            Those rows, and a mask of the readings that are dragged along.
        """
        rows = scored.rows
        sizes = self.detector.sizes(scored.parts)
        strengths = self.detector.strength(sizes)
        strength = strengths.max(1)
        alarm_rows = run_lengths(scored.scores.alarm, self.alarm_rows)
        self.alarm_rows = int(alarm_rows[-1])
        is_sustained = (alarm_rows >= self.preparation.pace.repeat) & (strength <= 1)
        over = np.flatnonzero((strength > 1) | is_sustained)
        sizes = sizes[over, strengths[over].argmax(1)]
        blame = scored.blame[over] * ~self.preparation.is_input
        sizes = np.where(is_sustained[over, None], blame, sizes)
        main = sizes >= MAIN * sizes.max(1, keepdims=True)
        dragged = np.zeros(rows.values.shape, bool)
        dragged[over] = ~main & ~is_sustained[over, None]

        flagged = rows.take(over)
        is_sound = ~(main & flagged.has(Quality.DISTRUSTED)).any(1)
        is_sound &= ~flagged.all_have(Quality.OFF_PACE)
        last_calm = last_true(strength <= RISING)
        first = int(rows.clock[0]) if self.rising_since is None else self.rising_since
        bursts = []
        leads = sizes[is_sound].argmax(1).tolist()
        for row, columns, lead in zip(over[is_sound].tolist(), sizes[is_sound], leads):
            start = first if last_calm[row] < 0 else rows.clock[min(last_calm[row] + 1, row)]
            bursts.append(
                Burst(
                    row,
                    int(start),
                    int(rows.clock[row]),
                    lead,
                    columns,
                    strengths[row],
                    int(alarm_rows[row]),
                )
            )
        if (calm := last_calm[-1]) < 0:
            self.rising_since = first
        else:
            self.rising_since = int(rows.clock[calm + 1]) if calm + 1 < len(rows) else None
        return bursts, dragged

    def that_matter(
        self, bursts: list[Burst], scored: ScoredRows, followed: Array, levels: RecentLevels
    ) -> list[Burst]:
        """Leave out the bursts that a known problem explains, or whose direction does not matter.

        A sensor that has a finding or is distrusted bends a detector's errors. While it does, a
        burst must be sudden and led by an unrelated one. Or else its lead must be off by the
        relation network, and far from where it has lately been.
        `followed` is [bursts, columns].
        """
        chosen = np.array([burst.row for burst in bursts], int)
        rows = scored.rows.take(chosen)
        known = followed | rows.has(Quality.DISTRUSTED)
        if not (self.choosy or known.any()):
            return bursts
        leads = np.unique([burst.lead for burst in bursts])
        residuals = Residuals.unknown(*known.shape)
        residuals.put((slice(None), leads), self.relations.residuals(rows, known, only=leads))
        z = residuals.z
        spread = np.maximum(levels.spread, np.sqrt(2 / np.pi))
        is_off = np.minimum(np.abs(z), np.abs(z - levels.level)) > STANDS_OUT * spread
        parts = np.abs(scored.parts[chosen])
        is_bent = (parts * known).sum(1) > BENT * parts.sum(1)
        is_sudden = np.array([burst.is_sudden for burst in bursts])
        is_own_burst = is_sudden[:, None] & ~(known @ self.neighbours)
        counts = is_off | (~known & (is_own_burst | ~is_bent[:, None]))
        errors = residuals.observed - residuals.expected
        for column, settings in self.choosy.items():
            matters = [settings.cares_about(error) for error in errors[:, column]]
            counts[:, column] = is_off[:, column] & matters
        return [
            replace(burst, known=own & (np.arange(len(own)) != burst.lead))
            for burst, columns, own in zip(bursts, counts, known)
            if columns[burst.lead]
        ]

    def bystanders_of(self, burst: Burst, scored: ScoredRows) -> set[int]:
        """Return the sensors that are in line once a burst's lead is hidden, if the lead is not."""
        owners = self.signals.owners
        row = scored.rows.take(slice(burst.row, burst.row + 1))
        z = self.relations.residuals(row, owners == owners[burst.lead]).z[0]
        is_off = self.signals.by_sensor((np.abs(z) > USUAL_RANGE).astype(int)) > 0
        is_off[owners[burst.main & (owners != owners[burst.lead])]] = True
        return set(np.flatnonzero(~is_off).tolist()) if is_off[owners[burst.lead]] else set()

    def add_to(
        self,
        tally: EvidenceTotals,
        burst: Burst,
        scored: ScoredRows,
        known: Array,
        missed: Sequence[Missed],
    ) -> None:
        """Add a burst's row to an incident's totals.

        The columns that were `known` to be off before the incident have no part in it. A `missed`
        routine is its first cause.
        """
        place = slice(burst.row, burst.row + 1)
        row = scored.rows.take(place)
        contribution = scored.parts[place] - self.detector.model.usual
        contribution[row.has(Quality.DISTRUSTED) | self.preparation.is_input] = 0
        contribution[:, known] = 0
        contribution = weighed(contribution, row.values, self.preparation.scaler)
        contribution[:, [routine.column for routine in missed]] += contribution.clip(0).sum()
        by_sensor = self.signals.by_sensor(contribution)
        scores = replace(scored.scores.take(place), contribution=by_sensor)
        tally.add(scores, slice(0, 1), scored.onsets[place])
