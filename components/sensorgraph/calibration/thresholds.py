"""Choose thresholds from the scores of held-out normal data. No label is used."""

import numpy as np

from sensorgraph.calibration.alarms import Latch
from sensorgraph.calibration.settings import CalibrationSettings, Method
from sensorgraph.core.types import Array

SHORT_HISTORY = 60  # rows; the margin for a tail that was hardly seen fades as this over the rows
MIN_PEAKS = 20
STRETCHES = 5
# more keeps the budget where history is uneven, and lets a missed fault in it blunt the model
HEADROOM = 1.1


def choose_threshold(
    scores: Array, method: Method, settings: CalibrationSettings, margin: float = 1.0
) -> float:
    normal = float(np.median(scores))
    if method == "max":
        threshold = float(scores.max())
    elif method == "pot":
        threshold = peaks_over_threshold(scores, settings.budget)
    else:
        threshold = min(within_budget(scores, settings), _ceiling(scores, settings))
    if method == "drift":
        threshold += (threshold - normal) * (margin - 1 + SHORT_HISTORY / len(scores))
    return threshold


def _ceiling(scores: Array, settings: CalibrationSettings) -> float:
    """Cap the threshold a little over what a typical stretch of history needs, so that an unusual
    one cannot set it.
    """
    normal = float(np.median(scores))
    stretches = np.array_split(scores, STRETCHES)
    typical = float(np.median([within_budget(stretch, settings) for stretch in stretches]))
    # A stretch that is too short to hold one alarm at this budget has not seen the tail.
    unseen_tail = max(np.log(1 / settings.budget) / np.log(len(stretches[0]) + 1), 1)
    return normal + HEADROOM * unseen_tail * (typical - normal)


def within_budget(scores: Array, settings: CalibrationSettings) -> float:
    """Find the lowest threshold whose alarms, minimum duration and hysteresis included, keep the
    budget.
    """
    ordered, normal = np.sort(scores), float(np.median(scores))
    low, high = len(ordered) // 2, len(ordered) - 1
    while low < high:
        middle = (low + high) // 2
        release = normal + settings.release_share * (ordered[middle] - normal)
        if (
            Latch(settings.min_duration).push(scores, ordered[middle], release).mean()
            <= settings.budget
        ):
            high = middle
        else:
            low = middle + 1
    return float(ordered[low])


def peaks_over_threshold(scores: Array, risk: float) -> float:
    """Estimate the score exceeded with chance `risk`, by a generalised Pareto tail (Siffer et al.
    2017).
    """
    start = float(np.quantile(scores, 1 - min(max(4 * risk, 0.02, MIN_PEAKS / len(scores)), 0.5)))
    excess = np.sort(scores[scores > start]) - start
    ratio = risk * len(scores) / max(len(excess), 1)
    if len(np.unique(excess)) < 3 or ratio >= 1:
        return float(np.quantile(scores, 1 - risk, method="higher"))
    # L-moments: closed-form, and steadier than maximum likelihood on a few dozen peaks.
    mean = excess.mean()
    spread = np.mean(excess * np.linspace(-1, 1, len(excess)))
    shape = 2 - mean / spread
    scale = mean * (1 - shape)
    return float(
        start
        + (scale * np.expm1(-shape * np.log(ratio)) / shape if shape else -scale * np.log(ratio))
    )
