"""Measure how far a column's recent course lies from any in its history.

It finds a wrong shape of ordinary values.

A *course* is the last rows as a few means, with more detail for the newest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sensorgraph.core.arrays import BLOCK, thinned
from sensorgraph.core.stretches import last_true
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.signals.scaling.scaler import NOISE_FLOOR

MEANS = (32, 32, 32, 16, 16, 16, 8, 8, 4, 4, 2, 2, 2, 2)  # the rows in each, the oldest first
ROWS = sum(MEANS)
FOLDS = 4
KEPT_COURSES = 1000
MOST_SHAPES = 4  # columns. Each costs about as much as the rest of a row's score
USUAL = 0.9  # the quantile of held-out distances that counts as usual
# usual distances, at which a spliced course must lie where other columns can vouch for this one
REGULAR = 4

_AVERAGING = (np.eye(len(MEANS)) / MEANS).repeat(MEANS, 0).astype(np.float32)


@dataclass(frozen=True)
class Shape:
    column: int
    usual: float  # distance
    courses: Array  # [courses, means] of the history, scaled


def find_shapes(
    scaled: Array, starts: Array, watched: Array, step: int
) -> tuple[list[Shape], Array]:
    """Choose the columns whose shape is worth watching.

    Return them, and their held-out distances in usual ones.

    A column is chosen if its courses repeat so well that two of them, spliced, stand out. The fewer
    others there are to compare it with, the less it takes: a lone measurement has nothing but its
    own past.
    """
    ends = np.flatnonzero(np.arange(len(scaled)) - last_true(starts).clip(0) >= ROWS - 1)
    if len(ends) < 3 * ROWS:
        return [], np.empty((len(scaled), 0), np.float32)
    kept, columns = thinned(ends, KEPT_COURSES), _measurements(scaled, watched)
    # it would be the day's cycle, and stay odd for days after any fault
    if len(columns) > 1 and ROWS * step > DAY:
        columns = columns[:0]
    regularity = np.array([_regularity(scaled[:, column], kept) for column in columns])
    regular = np.flatnonzero(regularity >= min(len(columns) - 1, REGULAR))
    # one alone is a step counter or a clock, and not the machine's cycle
    if len(regular) < min(len(columns) - 1, 2):
        regular = regular[:0]
    chosen = columns[regular[np.argsort(-regularity[regular], kind="stable")[:MOST_SHAPES]]]

    shapes, distances = [], np.zeros((len(scaled), len(chosen)), np.float32)
    for place, column in enumerate(chosen.tolist()):
        own = np.ascontiguousarray(scaled[:, column])
        courses = _courses(own, kept)
        held_out = _held_out(_courses(own, ends), ends, courses, kept)
        shapes.append(Shape(column, float(np.quantile(held_out, USUAL)) + NOISE_FLOOR, courses))
        distances[ends, place] = held_out / shapes[-1].usual
    return shapes, distances


def _measurements(scaled: Array, watched: Array) -> Array:
    """List the columns that take several values; if there are none, those that stay at either of
    two for a while.
    """
    rows = thinned(np.arange(1, len(scaled)), 10 * KEPT_COURSES)
    sample, moves = scaled[rows], (scaled[rows] != scaled[rows - 1]).mean(0)
    is_graded = ((sample > sample.min(0)) & (sample < sample.max(0))).any(0) & watched
    rarer = np.minimum(sample.mean(0), 1 - sample.mean(0))
    return np.flatnonzero(is_graded if is_graded.any() else (moves < rarer / 2) & watched)


def _regularity(column: Array, ends: Array) -> float:
    """Compare the distance of spliced courses with that of true ones.

    Each goes on as another did, without a jump.
    """
    courses, cut = _courses(np.ascontiguousarray(column), ends), len(MEANS) // 2
    true, others = courses[::4], courses[np.random.default_rng(0).permutation(len(ends))[::4]]
    spliced = np.hstack([true[:, :cut], others[:, cut:] + (true - others)[:, cut - 1, None]])
    distances, of_spliced = (_held_out(own, ends[::4], courses, ends) for own in (true, spliced))
    return float(np.median(of_spliced) / (np.quantile(distances, USUAL) + NOISE_FLOOR / 3))


def _courses(column: Array, ends: Array) -> Array:
    windows = sliding_window_view(column, ROWS)
    return np.vstack(
        [
            windows[part - (ROWS - 1)] @ _AVERAGING
            for part in np.split(ends, range(BLOCK, len(ends), BLOCK))
        ]
    )


def _held_out(courses: Array, ends: Array, kept: Array, kept_ends: Array) -> Array:
    """Measure each course against the kept ones that share no row with its fold."""
    folds = zip(np.array_split(courses, FOLDS), np.array_split(ends, FOLDS))
    return np.concatenate(
        [
            _distances(own, kept[(kept_ends <= rows[0] - ROWS) | (kept_ends >= rows[-1] + ROWS)])
            for own, rows in folds
        ]
    )


def _distances(courses: Array, kept: Array) -> Array:
    """Return the root mean square difference of each course from the nearest kept one."""
    nearest, halved = np.empty(len(courses), int), (kept**2).sum(1) / 2
    for first in range(0, len(courses), BLOCK // 4):
        closeness = courses[first : first + BLOCK // 4] @ kept.T
        closeness -= halved
        nearest[first : first + BLOCK // 4] = closeness.argmax(1)
    return np.asarray(np.sqrt(((courses - kept[nearest]) ** 2).mean(1)))


class ShapeStream:
    """Measures some shapes in one stream of rows."""

    STATE = ("recent",)

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.shapes, self.columns = shapes, [shape.column for shape in shapes]
        self.reset()

    def reset(self) -> None:
        self.recent = np.full((ROWS - 1, len(self.shapes)), np.nan, np.float32)

    def push(self, scaled: Array, missing: Array) -> Array:
        """Return [rows, shapes] in usual distances. A course with a missing reading has none."""
        values = np.vstack(
            [self.recent, np.where(missing[:, self.columns], np.nan, scaled[:, self.columns])]
        )
        self.recent = values[len(scaled) :]
        distances = np.zeros((len(scaled), len(self.shapes)), np.float32)
        for place, shape in enumerate(self.shapes):
            courses = _courses(
                np.ascontiguousarray(values[:, place]), np.arange(ROWS - 1, len(values))
            )
            distances[:, place] = np.nan_to_num(_distances(courses, shape.courses)) / shape.usual
        return distances
