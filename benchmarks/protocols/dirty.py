"""Spoil a history in one way at a time, and judge the model on the untouched test data.

For unlabelled faults, the first half of the test data joins the history and the second half is
judged. The history to compare with is the same one with its labelled faults left out. The `short`
cases have that first half as their whole history.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness.suite import Figures
from benchmarks.protocols.accuracy import fit
from benchmarks.protocols.public_sets import load
from sensorgraph.core.readings import Readings, concatenate
from sensorgraph.evaluation.assessment import assess


def moving_sensors(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero((np.diff(values, axis=0) != 0).mean(0) > 0.5)


def stretch(values: np.ndarray, share: float, random: np.random.Generator) -> slice:
    rows = round(share * len(values))
    start = int(random.integers(1, len(values) - rows))
    return slice(start, start + rows)


def error_codes(values: np.ndarray, random: np.random.Generator) -> None:
    """One whole row of -9999, and the same code in 0.2% of the readings of three sensors."""
    values[random.integers(len(values))] = -9999
    for sensor in random.choice(moving_sensors(values), 3, replace=False):
        values[random.random(len(values)) < 0.002, sensor] = -9999


def spikes(values: np.ndarray, random: np.random.Generator) -> None:
    """Twenty single readings, 5 to 50 ranges off."""
    sensors, ranges = random.choice(moving_sensors(values), 20), np.ptp(values, axis=0)
    sizes = random.choice([-1, 1], 20) * random.uniform(5, 50, 20)
    values[random.integers(len(values), size=20), sensors] += sizes * ranges[sensors]


def outage(values: np.ndarray, random: np.random.Generator) -> None:
    """Every sensor reads zero for 1% of the rows."""
    values[stretch(values, 0.01, random)] = 0


def frozen(values: np.ndarray, random: np.random.Generator) -> None:
    """The whole feed stands still for 5% of the rows, and one sensor for another 5%."""
    sensor, rows = random.choice(moving_sensors(values)), stretch(values, 0.05, random)
    values[rows, sensor] = values[rows.start, sensor]
    rows = stretch(values, 0.05, random)
    values[rows] = values[rows.start]


SPOILERS = {"error codes": error_codes, "spikes": spikes, "outage": outage, "frozen": frozen}
# Each case, and the one that it is compared with.
CASES = dict.fromkeys(["clean", *SPOILERS], "clean")
CASES |= {
    f"{length}faults {where}": f"{length}faults out"
    for length in ("", "short, ")
    for where in ("out", "in")
}


def spoiled(case: str, history: Readings, test: Readings) -> tuple[Readings, Readings]:
    history = replace(history, labels=None)
    if case in SPOILERS:
        values = history.values.copy()
        SPOILERS[case](values, np.random.default_rng(0))
        return replace(history, values=values), test
    if case == "clean":
        return history, test
    half = len(test) // 2
    joined = replace(test.take(slice(half)), starts=np.arange(half) == 0)
    joined = joined if case.endswith("out") else replace(joined, labels=None)
    return joined if case.startswith("short") else concatenate([history, joined]), test.take(
        slice(half, None)
    )


def measure(data: Path, entity: str, case: str, screens: bool, seed: int) -> Figures:
    history, test = spoiled(case, *load(data, entity))
    model = fit(history, "fusion", {"prepare": {"screen": screens}}, seed)
    return {"f1": assess(model, test).metrics["f1"]}
