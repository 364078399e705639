"""The formats of a model's `calibration.json`.

1   Releases 0.1.0 to 0.3.0, each of which added keys.
2   Has all of those keys, and no flag for the ranking of causes.
"""

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.storage import pack_arrays
from sensorgraph.core.types import Array, Json
from sensorgraph.migrations.formats import JsonFormat

STANDING_SHARE = 0.9  # of each column's usual part, which was taken off its `high_contribution`
NORMS = (1, 2)  # in which the columns are summed, on each time scale of a burst
# A threshold for bursts is this many times the evidence of a row in which every part is high.
ESTIMATED_THRESHOLD = 2.0


def _complete(calibration: Json) -> Json:
    calibration = dict(calibration)
    calibration.pop("weighs_causes", None)
    bar = calibration.pop("bar", None)
    calibration.setdefault("false_incidents", bar["budget"] if bar else 1.0)
    calibration.setdefault("error_adjustment", None)
    if "bursts" not in calibration:
        calibration["bursts"] = _estimated_bursts(calibration)
    bursts = dict(calibration["bursts"])
    bursts["ordinary"] = bursts.pop("dismissed")
    calibration["bursts"] = bursts
    if "habit_rule" not in calibration:
        names = ("columns", "weights", "occasions", "factors")
        arrays = pack_arrays({name: np.empty(0, int) for name in names})
        calibration["habit_rule"] = {"changes_score": False, "arrays": arrays}
    return calibration


def _estimated_bursts(calibration: Json) -> Json:
    """Estimate thresholds from each column's usual and high part of the score.

    Before 0.3.0, that was all that a model kept of its held-out errors.
    """
    usual = np.array(calibration["usual_parts"])
    high = np.array(calibration["high_contribution"]) + STANDING_SHARE * usual
    high = high.clip(max(0.3 * np.median(high), 0.01 * high.max(), TINY))
    usual = usual.clip(0)
    normal = _evidence(usual / high)
    all_high = _evidence(np.ones(len(high)))
    return {
        "usual": usual.tolist(),
        "high": high.tolist(),
        "normal": normal.tolist(),
        "thresholds": (normal + ESTIMATED_THRESHOLD * (all_high - normal)).tolist(),
        "dismissed": [],
        "replays": [],
    }


def _evidence(sizes: Array) -> Array:
    return np.sqrt([np.linalg.norm(sizes, norm) for norm in NORMS])


CALIBRATION = JsonFormat([_complete])
