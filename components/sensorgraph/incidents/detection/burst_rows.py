"""Find the rows of a stream that are in a burst, and say which sensors each is about."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.calibration.bursts import MAIN, BurstDetector, BurstModel
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import last_true
from sensorgraph.core.types import Array
from sensorgraph.incidents.detection.causes import Causes
from sensorgraph.incidents.detection.deviations import Background
from sensorgraph.incidents.detection.diagnosis import Diagnosis, EvidenceTotals
from sensorgraph.incidents.detection.missed_routines import Missed
from sensorgraph.preparation.expectation.regression import USUAL_RANGE
from sensorgraph.preparation.preparation import Preparation

# times a sensor's recent mean distance from its level. Noise alone does not reach that
STANDS_OUT = 6
# of a row's score. If a known problem has more, the parts of the sensors that follow it are not
# trusted
BENT = 0.2
RISING = 0.5  # of the threshold; a burst starts where its evidence passed this


@dataclass(frozen=True)
class ScoredRows:
    """Consecutive rows, as the scorer has them.

    The arrays are [rows, columns], but for the last two.
    """

    scores: Scores
    values: Array  # as the timeline gives them
    parts: Array
    scaled: Array  # clipped, and without gaps
    unclipped: Array
    uncertainty: Array  # see `Scaling.push`
    unread: Array  # it is missing, or an earlier reading stands in
    sources: Array  # [rows, habit sources]
    distrusted: Array
    off_pace: Array  # [rows]
    onsets: Array  # [rows, sensors]


@dataclass(frozen=True)
class Burst:
    """One row of a burst. Its times are in microseconds."""

    row: int
    start: int
    raised: int
    lead: int  # a column
    main: Array  # [columns] whether each has a fair share
    before: Array  # [sensors] what they read before its start
    known: Array | None = None  # [columns] others that were deviating or distrusted anyway


class BurstFinder:
    STATE = ("detector", "rising_since", "calm")

    def __init__(
        self,
        preparation: Preparation,
        model: BurstModel,
        diagnosis: Diagnosis,
        causes: Causes,
    ) -> None:
        self.preparation, self.signals = preparation, preparation.signals
        self.detector = BurstDetector(model, preparation.pace)
        self.diagnosis = diagnosis
        self.causes = causes
        settings = enumerate(map(preparation.settings_of, self.signals.columns))
        self.choosy = {column: own for column, own in settings if own.is_choosy}
        sources = preparation.expectation.regression.features.sources
        self.sources = np.where(sources < len(sources), sources, -1)  # without the habits
        self.reset()

    def reset(self) -> None:
        self.detector.reset()
        self.rising_since: int | None = None
        self.calm = np.full(len(self.signals.sensors), np.nan)  # the last row before that

    def push(self, rows: ScoredRows, times: Array) -> tuple[list[Burst], Array]:
        """Return the rows that are in a burst of sound readings, and a mask of the readings that
        are dragged along.
        """
        sizes = self.detector.sizes(rows.parts)
        strengths = self.detector.strength(sizes)
        over = np.flatnonzero(strengths.max(1) > 1)
        sizes = sizes[over, strengths[over].argmax(1)]
        main = sizes >= MAIN * sizes.max(1, keepdims=True)
        dragged = np.zeros(rows.values.shape, bool)
        dragged[over] = ~main

        is_sound = ~(main & rows.distrusted[over]).any(1) & ~rows.off_pace[over]
        last_calm, bursts = last_true(strengths.max(1) <= RISING), []
        first = int(times[0]) if self.rising_since is None else self.rising_since
        for row, columns, lead in zip(
            over[is_sound].tolist(), main[is_sound], sizes[is_sound].argmax(1).tolist()
        ):
            calm = last_calm[row]
            start, before = (
                (first, self.calm)
                if calm < 0
                else (int(times[calm + 1]), rows.scores.observed[calm])
            )
            bursts.append(Burst(row, start, int(times[row]), lead, columns, before))
        if (calm := last_calm[-1]) < 0:
            self.rising_since = first
        else:
            self.rising_since = int(times[calm + 1]) if calm + 1 < len(times) else None
            self.calm = rows.scores.observed[calm].copy()
        return bursts, dragged

    def that_matter(
        self, bursts: list[Burst], rows: ScoredRows, deviating: Array, background: Background
    ) -> list[Burst]:
        """Leave out the bursts that a known problem explains, or that go in a direction that nobody
        cares about.

        A sensor that deviates or is distrusted bends a detector's errors. A lead that is such a
        sensor, or follows one, must be off without it, and far from where it has lately been.
        `deviating` is [bursts, columns].
        """
        chosen = np.array([burst.row for burst in bursts], int)
        known = deviating | rows.distrusted[chosen]
        if not bursts or not (self.choosy or known.any()):
            return bursts
        errors, usual = self._errors(rows, chosen, known)
        z, spread = USUAL_RANGE * errors / usual, np.maximum(background.spread, np.sqrt(2 / np.pi))
        is_off = np.minimum(np.abs(z), np.abs(z - background.level)) > STANDS_OUT * spread
        parts = np.abs(rows.parts[chosen])
        is_bent = (parts * known).sum(1) > BENT * parts.sum(1)
        is_dragged = is_bent[:, None] & np.pad(known, ((0, 0), (0, 1)))[:, self.sources].any(2)
        counts = is_off | ~(known | is_dragged)
        for column, settings in self.choosy.items():
            counts[:, column] = is_off[:, column] & [
                settings.cares_about(error) for error in errors[:, column]
            ]
        return [
            replace(burst, known=own & (np.arange(len(own)) != burst.lead))
            for burst, columns, own in zip(bursts, counts, known)
            if columns[burst.lead]
        ]

    def before_a_joint_jump(self, burst: Burst, rows: ScoredRows) -> Array:
        """Return what each sensor read before a burst, if it is still in line with the others, and
        otherwise NaN.

        When all traffic falls to a quarter, every relation holds. What was expected then is the
        level before.
        """
        is_off = self._is_off(burst, rows)
        return np.where(is_off | is_off[self.signals.owners[burst.lead]], np.nan, burst.before)

    def bystanders_of(self, burst: Burst, rows: ScoredRows) -> set[int]:
        """Return the sensors that are in line once a burst's lead is left out, if the lead itself
        is not.
        """
        owners = self.signals.owners
        is_off = self._is_off(burst, rows, excluded=(owners == owners[burst.lead])[None])
        is_off[owners[burst.main & (owners != owners[burst.lead])]] = True
        return set(np.flatnonzero(~is_off).tolist()) if is_off[owners[burst.lead]] else set()

    def add_to(
        self,
        tally: EvidenceTotals,
        burst: Burst,
        rows: ScoredRows,
        before: Array,
        missed: Sequence[Missed],
    ) -> None:
        """Add a burst's row to an incident's totals.

        A routine that was `missed` is its first cause.
        """
        row = slice(burst.row, burst.row + 1)
        contribution, unclipped = rows.parts[row] - self.detector.model.usual, rows.unclipped[row]
        contribution[rows.distrusted[row] | self.preparation.is_input] = 0
        if burst.known is not None:
            contribution[:, burst.known] = 0
        values = np.where(np.isnan(unclipped), rows.scaled[row], unclipped)
        contribution = self.causes.weighed(contribution, values)
        scores = rows.scores.take(row)
        has_jumped = np.abs(scores.observed - before) > np.nan_to_num(
            np.abs(scores.observed - scores.expected)
        )
        expected = np.where(has_jumped, before, scores.expected)
        contribution[:, [one.column for one in missed]] += contribution.clip(0).sum()
        for one in missed:
            if self.signals.kind(self.signals.columns[one.column]).name not in ("angle", "state"):
                expected[:, one.column] = one.expected + self.signals.origins[one.column]
        scores = replace(
            scores, contribution=self.signals.by_sensor(contribution), expected=expected
        )
        deviations = self.diagnosis.relations.squared_deviations(unclipped)
        tally.add(
            scores,
            slice(0, 1),
            rows.onsets[row],
            deviations,
            np.nan_to_num(np.abs(scores.observed - expected)),
        )

    def _is_off(self, burst: Burst, rows: ScoredRows, excluded: Array | None = None) -> Array:
        """Return whether each sensor is outside its usual range in a burst's row."""
        errors, usual = self._errors(rows, np.array([burst.row]), excluded)
        return np.asarray(self.signals.by_sensor((np.abs(errors) > usual).astype(int))[0] > 0)

    def _errors(
        self, rows: ScoredRows, chosen: Array, excluded: Array | None = None
    ) -> tuple[Array, Array]:
        """Return how far some rows' columns are from what the others imply, and how far is
        usual.
        """
        values = rows.values[chosen] + self.signals.origins
        predicted = self.preparation.expectation.regression.predict(
            np.hstack([values, rows.sources[chosen]]), excluded
        )
        return values - predicted.expected, predicted.usual_error
