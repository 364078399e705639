"""Find faults that nobody labelled: stretches far from the bulk of the history.

The bulk is a Gaussian, fitted again and again on the rows nearest to it, as in Rousseeuw and Van
Driessen (1999).
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import BLOCK, enough_rows, inverse_root, working_type
from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array

BULK = 0.9  # of the rows; a state that takes more than the rest is never set aside
REFITS = 3
# of a sensor's full range, so that one which is spiky by nature does not rule the distance
LEAST_SPAN = 0.2
LIMIT = 50.0  # spans
NOISE_FLOOR = 0.03  # spans
SATURATION = 30.0
SMOOTHED_ROWS = 5
# In units of the bulk's own reach. Lower finds weaker faults, but trims a heavy tail and so raises
# false alarms.
FAR, STILL_FAR = 4.0, 2.0
MARGIN = 5  # rows either side, where the fault sets in and dies away
# A stretch is an operating state if others, at separate times, deviate in the same way to within
# this share.
ALIKE = 0.5
APART = 0.02  # of the history; chatter around one fault is one occasion
BLAMED = 3


@dataclass(frozen=True)
class Episode:
    start: int
    end: int  # exclusive
    columns: list[int]  # those that deviate most
    occasions: (
        int  # on which the history has a stretch like it. From `RECURRENCE` on, it is a state
    )


def unusual_episodes(values: Array) -> list[Episode]:
    """Find the unusual stretches in [rows, columns] without gaps."""
    bulk = _Bulk(values[:: max(1, len(values) // enough_rows(values.shape[1]))])
    distance = bulk.distance(values)
    usual, edge = np.quantile(distance, [0.5, BULK])
    if edge <= usual:  # nearly all rows are the same, so there is no measure of "far"
        return []
    reach = (distance - usual) / (edge - usual)
    far = reach > FAR
    around = np.convolve(reach > STILL_FAR, np.ones(2 * MARGIN + 1), "same") > 0
    stretches = [(start, end) for start, end in runs(around).tolist() if far[start:end].any()]
    signatures = np.array(
        [bulk.whiten(values[start:end][far[start:end]]).mean(0) for start, end in stretches]
    )
    starts, ends = np.array(stretches, int).reshape(-1, 2).T
    episodes = []
    for (start, end), signature in zip(stretches, signatures):
        alike = _alike(signature, signatures)
        occasions = _occasions(starts[alike], ends[alike], APART * len(values))
        episodes.append(Episode(start, end, _blamed(signature), occasions))
    return episodes


class _Bulk:
    def __init__(self, sample: Array) -> None:
        low, self.median, high = np.quantile(sample, [0.02, 0.5, 0.98], axis=0)
        full = np.ptp(sample, axis=0)
        # A wild reading must not widen the span so far that it hides itself.
        span = np.clip(LEAST_SPAN * full, high - low, (high - low) / LEAST_SPAN)
        self.span = np.where(span > 0, span, np.where(full > 0, full, 1))
        scaled = self._scale(sample)
        furthest = np.abs(scaled).max(1)
        near = furthest <= np.quantile(furthest, (1 + BULK) / 2)
        for refit in range(REFITS):
            if refit:
                distance = self.distance(sample)
                near = distance <= np.quantile(distance, BULK)
            self.mean = scaled[near].mean(0)
            centred = scaled[near] - self.mean
            covariance = centred.T @ centred / len(centred) + NOISE_FLOOR**2 * np.eye(
                len(self.mean)
            )
            self.whitening = inverse_root(covariance.astype(centred.dtype))

    def _scale(self, values: Array) -> Array:
        scaled = ((values.astype(float) - self.median) / self.span).clip(-LIMIT, LIMIT)
        return scaled.astype(working_type(len(self.span)), copy=False)

    def whiten(self, values: Array) -> Array:
        return (self._scale(values) - self.mean) @ self.whitening

    def distance(self, values: Array) -> Array:
        """Compute the logarithm of a smoothed Mahalanobis distance."""
        blocks = (
            self.whiten(values[first : first + BLOCK]) for first in range(0, len(values), BLOCK)
        )
        squared = np.concatenate(
            [SATURATION * np.log(1 + white**2 / SATURATION).sum(1) for white in blocks]
        )
        return np.log1p(np.convolve(squared, np.ones(SMOOTHED_ROWS) / SMOOTHED_ROWS, "same"))


def _alike(signature: Array, others: Array) -> Array:
    size = np.maximum(np.linalg.norm(others, axis=1), np.linalg.norm(signature))
    return np.linalg.norm(others - signature, axis=1) <= ALIKE * size


def _occasions(starts: Array, ends: Array, apart: float) -> int:
    count, last_end = 0, -np.inf
    for start, end in zip(starts, ends):
        if start > last_end + apart:
            count, last_end = count + 1, end
    return count


def _blamed(signature: Array) -> list[int]:
    size = np.abs(signature)
    return [
        int(column)
        for column in np.argsort(-size, kind="stable")[:BLAMED]
        if size[column] >= size.max() / 2
    ]
