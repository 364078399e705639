"""Catch a model that could not see a fault if there were one, and say what has probably blinded
it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, NORMAL, UNKNOWN
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.stretches import runs
from sensorgraph.core.types import Array
from sensorgraph.evaluation.assessment import with_faults
from sensorgraph.scoring.model import Model
from sensorgraph.training_data.training_data import TrainingData

ALMOST_NONE = 0.05
# Of the usual injected faults. Those are subtle, and a sound model of a noisy server may miss
# nearly all of them.
STRENGTH = 5
FAULTS = 30
LEAST_FAULTS = 10  # for a verdict
# times the range of the middle 96% of a sensor's readings; one that is spiky by nature stays below
STRETCHED = 500


def why_blind(
    model: Model, unseen: Readings, history: Callable[[], TrainingData], seed: int
) -> str | None:
    """Say why a model that learned from `history` misses the faults injected into `unseen`.

    None if it finds some, or too few can be injected.
    """
    unseen = in_time_order(unseen)
    labels = np.full(len(unseen), NORMAL) if unseen.labels is None else unseen.labels
    unseen = replace(unseen, labels=np.where(labels == NORMAL, NORMAL, UNKNOWN).astype(np.int8))
    found, peaks = 0, []
    for is_found, peak in islice(_trials(model, unseen, seed), FAULTS):
        found += is_found
        peaks.append(peak)
        if found > ALMOST_NONE * FAULTS:
            return None
    if len(peaks) < LEAST_FAULTS or found > ALMOST_NONE * len(peaks):
        return None
    return (
        f"it found {found} of {len(peaks)} injected faults. "
        f"{_likely_cause(model, history(), np.array(peaks))}"
    )


def _trials(model: Model, unseen: Readings, seed: int) -> Iterator[tuple[bool, float]]:
    """Yield, for each injected fault, whether it was found and its highest score.

    Short rows are used again with other faults.
    """
    untouched = model.detect(unseen, explains=False).scores
    # An alarm that would have come anyway proves nothing.
    telling = ~(untouched.alarm | untouched.shifted) & (untouched.status != "machine_off")
    for attempt in range(FAULTS):
        faulty = with_faults(model, unseen, seed + attempt, first_kind=attempt, strength=STRENGTH)
        scores = model.detect(faulty, explains=False).scores
        for start, end in runs(scores.labels == ANOMALOUS):
            if telling[start:end].all():
                peak = np.nan_to_num(scores.score[start:end], nan=-np.inf, neginf=-np.inf).max()
                yield bool((scores.alarm | scores.shifted)[start:end].any()), float(peak)


def _likely_cause(model: Model, history: TrainingData, peaks: Array) -> str:
    if np.isinf(peaks).mean() > 0.5:
        return (
            "Most of the newest rows could not be scored. "
            "Look for gaps, or a window that is longer than a recording."
        )
    if stretched := _stretched_sensor(model, history):
        return stretched
    limits = model.calibration.limits
    if np.median(peaks) > limits.normal:
        return (
            f"Its threshold of {limits.threshold:.3g} is out of reach: a normal row scores "
            f"{limits.normal:.3g}, and a typical fault {np.median(peaks):.3g}. "
            "Faults in the history do that, so list them in `prepare.exclude`; "
            "or raise `calibration.budget`, and leave `threshold` and `min_duration` at their "
            "defaults."
        )
    return (
        "The faults did not raise its score. "
        "Add sensors that are related to each other, or try another detector."
    )


def _stretched_sensor(model: Model, history: TrainingData) -> str | None:
    low, middle, high = np.nanquantile(history.values, [0.02, 0.5, 0.98], axis=0)
    usual_share = np.where(high > low, high - low, 1)  # of the range, which is 1 once scaled
    column = int(usual_share.argmin())
    if usual_share[column] * STRETCHED > 1:
        return None
    scaler = model.preparation.scaler
    furthest = scaler.low[column] + scaler.span[column] * (middle[column] < 0.5)
    return (
        f"A few readings of {history.sensors[column]!r}, as far as {furthest:.6g}, stretch its "
        f"range {1 / usual_share[column]:,.0f}-fold. "
        "Leave `prepare.screen` on, or list them in `read.missing_values` or `prepare.exclude`."
    )
