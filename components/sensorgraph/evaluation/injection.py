"""Inject seeded faults into held-out normal data, where there are no labelled ones."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, NORMAL
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array

KINDS = ("offset", "broken_relation", "spike", "drift", "stuck", "noise")
MOST_FAULTS = 30
SLOT_ROWS = 80  # the least room for a fault and the calm after it
LONGEST = 60
WILD = 100  # times the range of the middle 98% of a sensor's readings


def inject_faults(
    readings: Readings,
    seed: int,
    stride: int = 1,
    spared: Collection[str] = (),
    first_kind: int = 0,
    strength: float = 1,
) -> Readings:
    """Inject faults, and label their rows.

    Each fault strikes one sensor that is not `spared`, sized by its spread times `strength`.

    `stride` raw rows make one row of the model.
    """
    random = np.random.default_rng(seed)
    values = np.array(readings.values)
    labels = (
        np.full(len(values), NORMAL, np.int8) if readings.labels is None else readings.labels.copy()
    )
    spread = np.array([_spread(_without_wild(column[labels == NORMAL])) for column in values.T])
    exposed = ~np.isin([key(name) for name in readings.sensors], [key(name) for name in spared])
    slots = int(np.clip(len(values) // (SLOT_ROWS * stride), 1, MOST_FAULTS))
    room = len(values) // slots
    for slot in range(slots):
        kind = KINDS[(first_kind + slot) % len(KINDS)]
        length = 2 * stride if kind == "spike" else int(np.clip(room // 6, 2, LONGEST * stride))
        start = slot * room + room // 3 + int(random.integers(room // 6 + 1))
        rows = slice(start, start + length)
        before = values[rows]
        if len(before) < length or (labels[rows] != NORMAL).any():
            continue
        after = before + _change(kind, readings.values, rows, strength * spread, random)
        # A fault that alters nothing, such as a steady sensor getting stuck, could never be found.
        altered = np.array([_spread(np.append(column, -column)) for column in (after - before).T])
        candidates = np.flatnonzero(exposed & (altered > 0.3 * spread))
        if len(candidates):
            sensor = random.choice(candidates)
            values[rows, sensor], labels[rows] = after[:, sensor], ANOMALOUS
    return replace(readings, values=values, labels=labels)


def _without_wild(column: Array) -> Array:
    """Drop a column's wild readings.

    One error code would make every fault so large that even a model which it has blinded finds
    them.
    """
    known = column[np.isfinite(column)]
    low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0, 0)
    reach = WILD * (high - low) or np.inf
    return known[(known > low - reach) & (known < high + reach)]


def _spread(column: Array) -> float:
    known = column[np.isfinite(column)]
    return float(known.std(dtype=float)) if len(known) else 0.0


def _change(
    kind: str, values: Array, rows: slice, spread: Array, random: np.random.Generator
) -> Array:
    before, size = values[rows], spread * random.choice([-1, 1])
    if kind == "stuck":
        return before[0] - before
    if kind == "noise":
        return size * 1.5 * random.normal(size=before.shape)
    # its own readings from another time: all in range, but out of step
    if kind == "broken_relation":
        elsewhere = int(random.integers(len(values) - len(before) + 1))
        return values[elsewhere : elsewhere + len(before)] - before
    shape = {"spike": 5.0, "offset": 2.0, "drift": np.linspace(0.5, 3, len(before))[:, None]}[kind]
    return np.broadcast_to(size * shape, before.shape)
