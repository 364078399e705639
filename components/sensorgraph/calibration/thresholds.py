"""Thresholds from the scores of held-out normal data. No label is used."""

import numpy as np

from sensorgraph.calibration.alarms import Latch
from sensorgraph.calibration.settings import CalibrationSettings, Method
from sensorgraph.workspace.storage import Array

SHORT_HISTORY = 60  # rows; the margin for a tail that was hardly seen fades as this over the rows
MIN_PEAKS = 20


def choose_threshold(scores: Array, method: Method, settings: CalibrationSettings) -> float:
    normal = float(np.median(scores))
    if method == "max":
        threshold = float(scores.max())
    elif method == "pot":
        threshold = peaks_over_threshold(scores, settings.budget)
    else:
        threshold = within_budget(scores, settings)
    if method == "drift":
        threshold += (threshold - normal) * SHORT_HISTORY / len(scores)
    return threshold


def within_budget(scores: Array, settings: CalibrationSettings) -> float:
    """The lowest threshold whose alarms, minimum duration and hysteresis included, keep the budget."""
    ordered, normal = np.sort(scores), float(np.median(scores))
    low, high = len(ordered) // 2, len(ordered) - 1
    while low < high:
        middle = (low + high) // 2
        release = normal + settings.release * (ordered[middle] - normal)
        if Latch(settings.min_duration).push(scores, ordered[middle], release).mean() <= settings.budget:
            high = middle
        else:
            low = middle + 1
    return float(ordered[low])


def peaks_over_threshold(scores: Array, risk: float) -> float:
    """The score exceeded with chance `risk`, by a generalised Pareto tail (Siffer et al. 2017)."""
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
    return float(start + (scale * np.expm1(-shape * np.log(ratio)) / shape if shape else -scale * np.log(ratio)))
