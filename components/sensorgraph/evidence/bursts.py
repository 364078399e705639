"""Find bursts: a few rows in which a detector's errors are far larger than usual, summed over all
sensors.

Each sensor's part of the score is divided by what it reaches in one normal row of a hundred, so one
that is spiky by nature needs a larger spike. It is also divided by what it has been for the last
hours, so an old fault hides no other.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from sensorgraph.core.arrays import BLOCK, TINY, column_quantiles
from sensorgraph.core.ewma import smooth
from sensorgraph.core.stretches import RECURRENCE, blocks
from sensorgraph.core.types import Array, Json
from sensorgraph.evidence.statistics import OF_ERRORS
from sensorgraph.evidence.thresholds import GROWTH, Replay
from sensorgraph.signals.habits.habits import HabitRows, Habits
from sensorgraph.signals.timing.pace import Pace

# By statistic of `OF_ERRORS`. The first favours many sensors at once, and the second a single one
# that goes on.
NORMS = (1, 2)  # in which the sensors are summed
CLIPS = (np.inf, 8.0)  # of what one row adds to a sensor's size
MARGINS = (1.0, 1.3)  # the longer one's peaks lean on each other, and the seasons move them

# A month, that a history may hold: missed ones, and the tails of those that were told. If they had
# a say in the threshold, each retraining would miss more. A higher number trusts less of the
# history, and extrapolates further.
UNKNOWN_FAULTS = 1.0
HIGH = 0.99
# of the median sensor's; one that was silent in history must not count for everything
LEAST_HIGH = 0.3
MAIN = 0.5  # of the size of the column that leads a burst, for another to count as a main one
RESTLESS = 0.3  # of the threshold; healthy evidence averages less
# For a short history. The quantiles of its stretches' peaks fix a law; higher ones would silence a
# spiky server.
STRETCH_ROWS, LEAST_STRETCHES, ORDINARY = 60, 20, (0.3, 0.7)
FEW_ROWS = 120  # the margin for peaks that were hardly seen fades as this over the rows
NEAR = 0.8  # of the threshold, from which a burst of the history may be a habit
LONE = 0.8  # a sensor has a habit of spikes if it made up this share of several bursts
# Two bursts are of one kind if the cosine between their sizes is over this, and neither is twice
# the other.
ALIKE = 0.9
MANY = 4  # occasions, on which the history must have had a kind of burst for it to be normal
MOST_OCCASIONS = 30  # that are compared
SAME_WAIT = 0.02  # the share by which the waits between the runs of a scheduled job differ


@dataclass(frozen=True)
class AssetTraits:
    """What is known of an asset beside its errors."""

    pace: Pace
    is_input: Array  # [columns]
    habit_rows: HabitRows  # of the errors' rows
    habits: Habits = field(default_factory=Habits)
    scores_habits: bool = False


@dataclass(frozen=True)
class BurstModel:
    """How large the sensors' parts usually are, and how large a burst must be to raise an
    incident.
    """

    usual: Array  # [columns] the mean part
    high: Array  # [columns] infinite for a column that is never blamed
    normal: Array  # [scales] the median evidence
    thresholds: Array  # [scales]
    # the sizes of each kind of burst that is normal, [scales, columns]
    ordinary: Sequence[Array] = ()
    replays: Sequence[Replay] = ()  # by scale; empty if the thresholds were not measured

    @classmethod
    def fit(
        cls,
        parts: Array,
        in_full: Array,
        starts: Array,
        traits: AssetTraits,
        budget: float,
    ) -> "BurstModel":
        """Fit on held-out parts, [rows, columns], for an asset's budget of incidents a month.

        `in_full` has them without the allowance for each occasion.
        """
        pace, switches = traits.pace, [switch.column for switch in traits.habits.switches]
        high = np.where(
            traits.is_input, np.inf, _with_floor(column_quantiles(in_full, HIGH).astype(float))
        )
        model = cls(parts.mean(0, dtype=float).clip(0), high, np.empty(0), np.empty(0))
        evidence, leads, peaks, peak_rows = _replayed(BurstDetector(model, pace), parts, starts)
        months = len(parts) / pace.month
        normal = np.median(evidence, 0)
        replays = [
            Replay.of(*scale, months, pace.aftermath, pace.repeat)
            for scale in zip(evidence.T, leads.T)
        ]
        if months * budget >= 1:
            shares = [statistic.share * budget for statistic in OF_ERRORS]
            levels = np.array(
                [replay.threshold(share, UNKNOWN_FAULTS) for replay, share in zip(replays, shares)]
            )
        else:
            levels = _extrapolated(evidence, len(OF_ERRORS) * pace.month / budget)
        room = (levels - normal) * (np.array(MARGINS) + FEW_ROWS / len(parts))
        thresholds = normal + np.maximum(room, 0.1 * normal + TINY)
        if in_full is not parts:
            peaks, peak_rows = _replayed(BurstDetector(model, pace), in_full, starts)[2:]
        near = normal + NEAR * (thresholds - normal)
        ordinary = _ordinary(peaks, peak_rows, near, switches, pace)
        return replace(
            model, normal=normal, thresholds=thresholds, ordinary=ordinary, replays=replays
        )

    def to_json(self) -> Json:
        return {
            "usual": self.usual.tolist(),
            "high": [None if np.isinf(size) else size for size in self.high.tolist()],
            "normal": self.normal.tolist(),
            "thresholds": self.thresholds.tolist(),
            "ordinary": [sizes.tolist() for sizes in self.ordinary],
            "replays": [asdict(replay) for replay in self.replays],
        }

    @classmethod
    def from_json(cls, stored: Json) -> "BurstModel":
        return cls(
            usual=np.array(stored["usual"]),
            high=np.array([np.inf if size is None else size for size in stored["high"]]),
            normal=np.array(stored["normal"]),
            thresholds=np.array(stored["thresholds"]),
            ordinary=[np.array(sizes) for sizes in stored["ordinary"]],
            replays=[Replay(**replay) for replay in stored["replays"]],
        )


class BurstDetector:
    """Applies a `BurstModel` to one stream of parts."""

    STATE = ("standing", "recent", "averages")

    def __init__(self, model: BurstModel, pace: Pace) -> None:
        self.model, self.standing_rate = model, 2 / pace.repeat
        self.standing, self.recent = np.zeros(len(model.high)), np.zeros(len(OF_ERRORS))
        self.reset()

    def reset(self) -> None:
        """Start the short averages afresh, as after a gap."""
        self.averages = np.tile(self.model.usual / self.model.high, (len(OF_ERRORS), 1))

    def sizes(self, parts: Array) -> Array:
        """Return each column's size on each scale, [rows, scales, columns]."""
        relative = np.maximum(parts, 0) / self.model.high
        # A geometric mean, so that one wild row does not deafen its sensor.
        relative *= np.exp(
            -smooth(np.log(np.maximum(relative, 1)), self.standing, self.standing_rate)
        )
        sizes = np.empty((len(parts), len(OF_ERRORS), parts.shape[1]))
        for index, statistic in enumerate(OF_ERRORS):
            clipped = np.minimum(relative, CLIPS[index])
            sizes[:, index] = smooth(clipped, self.averages[index], 1 / statistic.least_rows)
        return sizes

    def strength(self, sizes: Array) -> Array:
        """Return each row's strength on each scale: 0 is normal, and over 1 is a burst."""
        strength = self._relative(sizes)
        over = np.flatnonzero(strength.max(1) > 1)
        for ordinary in self.model.ordinary if len(over) else ():
            alike = over[(sizes[over, :, ordinary[0].argmax()] >= MAIN * sizes[over].max(2)).any(1)]
            beyond = np.maximum(
                sizes[alike] - GROWTH * ordinary, self.model.usual / self.model.high
            )
            strength[alike] = np.minimum(strength[alike], self._relative(beyond))
        # A burst is sudden. Evidence that has been high for hours, as in a new season, raises its
        # threshold.
        lately = smooth(strength.clip(0, 1), self.recent, self.standing_rate)
        return np.asarray(strength - 2 * (lately - RESTLESS).clip(0))

    def _relative(self, sizes: Array) -> Array:
        return np.asarray(
            (_evidence(sizes) - self.model.normal) / (self.model.thresholds - self.model.normal)
        )


def _evidence(sizes: Array) -> Array:
    """Sum [rows, scales, columns] over the columns, on the scale of an error and not of its
    square.
    """
    sums = [(sizes[:, index] ** norm).sum(1) ** (1 / norm) for index, norm in enumerate(NORMS)]
    return np.asarray(np.sqrt(np.column_stack(sums)))


def _replayed(
    detector: BurstDetector, parts: Array, starts: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each row's evidence and leading column by scale, and the sizes and the row of each
    stretch's peak.
    """
    evidence, leads = (
        np.empty((len(parts), len(OF_ERRORS))),
        np.empty((len(parts), len(OF_ERRORS)), int),
    )
    peaks = []
    peak_rows = []
    for first, end in blocks(starts, BLOCK):
        if starts[first]:
            detector.reset()
        sizes = detector.sizes(parts[first:end])
        evidence[first:end], leads[first:end] = _evidence(sizes), sizes.argmax(2)
        for start in range(0, len(sizes), STRETCH_ROWS):
            rows = start + evidence[first:end][start : start + STRETCH_ROWS].argmax(0)
            peaks.append(sizes[rows, range(len(OF_ERRORS))])
            peak_rows.append(first + rows[0])
    return evidence, leads, np.array(peaks), np.array(peak_rows)


def _ordinary(
    peaks: Array, rows: Array, thresholds: Array, switches: Sequence[int], pace: Pace
) -> list[Array]:
    """Return the largest sizes of each kind of burst that is normal.

    Those are the ones that a switch leads, one sensor's recurring spikes, and events that came many
    times at irregular hours. `rows` has the row of each peak.
    """
    stretches = np.flatnonzero((_evidence(peaks) > thresholds).any(1))
    bursts = peaks[stretches]
    sizes = bursts[:, 0]
    leads = sizes.argmax(1)
    is_lone = sizes.max(1) > LONE * sizes.sum(1)
    has_spikes = np.bincount(leads[is_lone], minlength=sizes.shape[1]) >= RECURRENCE
    is_ordinary = np.isin(leads, switches) | (is_lone & has_spikes[leads])
    if pace.interval:  # without times, there is no telling a schedule
        is_first = np.diff(stretches, prepend=-2) > 1
        lengths = np.linalg.norm(sizes, axis=1)
        for burst, (own, length) in enumerate(zip(sizes, lengths)):
            is_alike = sizes @ own > ALIKE * lengths * length
            is_alike &= (lengths < 2 * length) & (length < 2 * lengths)
            is_ordinary[burst] |= _is_frequent_and_irregular(
                rows[stretches[is_alike & is_first]], pace.day
            )
    return [
        bursts[is_ordinary & (leads == column)].max(0) for column in np.unique(leads[is_ordinary])
    ]


def _is_frequent_and_irregular(occasions: Array, day: int) -> bool:
    """Judge the rows of an event. One that comes by the clock would be a fault at another time."""
    if len(occasions) < MANY:
        return False
    waits = np.diff(occasions)
    distances = occasions[:MOST_OCCASIONS] - occasions[:MOST_OCCASIONS, None]
    in_step = max(
        (np.abs(distances - wait) <= SAME_WAIT * wait).any(1).sum()
        for wait in waits[:MOST_OCCASIONS]
    )
    at_one_hour = (np.abs((distances + day / 2) % day - day / 2) <= SAME_WAIT * day).sum(1).max()
    return bool(max(in_step, at_one_hour) < max(RECURRENCE, len(distances) / 2))


def _extrapolated(evidence: Array, rarity: float) -> Array:
    """Return the evidence that one row in `rarity` reaches, by a Gumbel law of the peaks of
    ordinary stretches.

    The largest peaks have no say. In a short history, there is no telling them from faults that
    nobody labelled.
    """
    stretch = int(np.clip(len(evidence) // LEAST_STRETCHES, 1, STRETCH_ROWS))
    peaks = (
        evidence[: len(evidence) // stretch * stretch].reshape(-1, stretch, len(OF_ERRORS)).max(1)
    )
    (lower, upper), (at_lower, at_upper) = (
        np.quantile(peaks, ORDINARY, axis=0),
        -np.log(-np.log(ORDINARY)),
    )
    return np.asarray(
        lower + (upper - lower) * (np.log(rarity / stretch) - at_lower) / (at_upper - at_lower)
    )


def _with_floor(high: Array) -> Array:
    return np.asarray(np.maximum(high, max(LEAST_HIGH * np.median(high), 0.01 * high.max(), TINY)))
