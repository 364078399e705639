"""Two small simulated plants that no linear model fits.

In their faults, each reading stays as likely as ever.
"""

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array

HISTORY_ROWS, ROWS = 8000, 12_000
REGIME_ROWS, FAULT_ROWS, BETWEEN_FAULTS = 150, 40, 250
MEMORY, NOISE = 0.95, 0.05


def switching(seed: int, consumers: int = 3) -> tuple[Readings, Readings]:
    """A valve decides which of two supplies feeds each consumer.

    In a fault, one is fed from the other.
    """
    random, is_wrong = np.random.default_rng(seed), _faults(consumers)
    main, standby = _wandering(random, consumers), _wandering(random, consumers)
    valve = _regimes(random) % 2
    fed = np.where(valve[:, None] ^ is_wrong, standby, main)
    values = np.column_stack([main, standby, np.roll(fed, 1, 0), 2 * valve])
    names = [
        f"{kind}_{number}"
        for kind in ("main", "standby", "consumer")
        for number in range(consumers)
    ]
    return _split([*names, "valve"], values + NOISE * random.normal(size=values.shape), is_wrong)


def modes(seed: int) -> tuple[Readings, Readings]:
    """Six sensors hold the levels of one of twelve recipes.

    In a fault, one takes its level from another recipe.
    """
    random, is_wrong = np.random.default_rng(seed), _faults(6)
    levels = np.column_stack([random.permutation(12) for _ in range(6)]) / 3
    recipe = _regimes(random, REGIME_ROWS // 3) % 12
    values = np.where(is_wrong, (levels[recipe] + 2) % 4, levels[recipe]) + 2 * NOISE * _wandering(
        random, 6
    )
    return _split([f"sensor_{number}" for number in range(6)], values, is_wrong)


def _wandering(random: np.random.Generator, sensors: int) -> Array:
    values = (1 - MEMORY**2) ** 0.5 * random.normal(size=(ROWS, sensors))
    for row in range(1, ROWS):
        values[row] += MEMORY * values[row - 1]
    return values


def _regimes(random: np.random.Generator, usual_rows: int = REGIME_ROWS) -> Array:
    return np.cumsum(random.random(ROWS) < 1 / usual_rows)


def _faults(sensors: int) -> Array:
    """Return which sensor is faulty in each row. They take turns."""
    is_wrong = np.zeros((ROWS, sensors), int)
    for number, start in enumerate(
        range(HISTORY_ROWS + BETWEEN_FAULTS, ROWS - FAULT_ROWS, BETWEEN_FAULTS)
    ):
        is_wrong[start : start + FAULT_ROWS, number % sensors] = 1
    return is_wrong


def _split(names: list[str], values: Array, is_wrong: Array) -> tuple[Readings, Readings]:
    """Return the healthy history, and the labelled rows that follow it."""
    readings = Readings(
        tuple(names), values.astype(np.float32), labels=is_wrong.max(1).astype(np.int8)
    )
    return readings.take(slice(HISTORY_ROWS)), readings.take(slice(HISTORY_ROWS, None))
