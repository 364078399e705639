"""Keep faulty sensors from bending what is expected of the others, by hiding them.

Every expected value that a user sees comes from `isolated_residuals`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Array
from sensorgraph.evidence.view import Basis
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE, Residuals
from sensorgraph.signals.rows import Rows

MOST_ISOLATED = 3
NEAR_TIE = 0.5


@dataclass(frozen=True)
class Isolation:
    """How the sensors were judged in some period.

    Attributes:
        first: Its first tick.
        last: Its last tick.
        hidden: The sensors that served as no source.
        bases: What a sensor was expected from, where that was not the other sensors.
    """

    first: float
    last: float
    hidden: Sequence[str]
    bases: Mapping[str, Basis] = field(default_factory=dict)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Isolation":
        """Read it from the JSON of an incident or an event."""
        entries = [] if record.get("problem") == "unfamiliar" else record["sensors"]
        starts = [record["start"], *(entry["period"][0] for entry in entries if "period" in entry)]
        return cls(
            first=min(map(tick_of, starts)),
            last=tick_of(record["seen" if "seen" in record else "end"]),
            hidden=[
                entry["sensor"] for entry in entries if entry is entries[0] or "hidden" in entry
            ],
            bases={
                entry["sensor"]: entry["expected_from"]
                for entry in entries
                if "expected_from" in entry
            },
        )

    def covers(self, clock: Array) -> Array:
        return np.asarray((clock >= self.first) & (clock <= self.last))


def hidden_by(isolations: Sequence[Isolation], clock: Array, columns: Sequence[str]) -> Array:
    """Return a mask of the readings that some isolations hide, as [rows, columns]."""
    hidden = np.zeros((len(clock), len(columns)), bool)
    for isolation in isolations:
        is_own = np.array([sensor in isolation.hidden for sensor in columns])
        hidden[np.ix_(isolation.covers(clock), is_own)] = True
    return hidden


def isolated_residuals(
    relations: RelationModel,
    rows: Rows,
    isolations: Sequence[Isolation],
    only: Array | None = None,
    further: Array | None = None,
) -> Residuals:
    """Compute the residuals of some rows as their incidents judged them.

    Args:
        relations: The model's.
        rows: Any.
        isolations: Those of the incidents.
        only: The columns to predict. By default, all.
        further: A mask of more readings to hide, [rows, columns].
    """
    names = relations.preparation.signals.columns
    columns = np.arange(len(names)) if only is None else only
    hidden = hidden_by(isolations, rows.clock, names)
    if further is not None:
        hidden |= further
    residuals = relations.residuals(rows, hidden, only=columns)
    for isolation in isolations:
        during = np.flatnonzero(isolation.covers(rows.clock))
        for sensor, basis in isolation.bases.items():
            places = np.flatnonzero([names[column] == sensor for column in columns])
            if len(during) and len(places):
                own = relations.residuals(rows.take(during), hidden[during], basis, columns[places])
                residuals.put(np.ix_(during, places), own)
    return residuals


def isolate_outliers(
    relations: RelationModel, rows: Rows, isolations: Sequence[Isolation], blame: Array
) -> tuple[Residuals, Array]:
    """In each row, also hide the sensor that fits worst and judge the rest again, until all fit.

    One row cannot tell which of two twins is wrong, so among near ties the one with the most
    `blame`, [rows, columns], goes first.

    Returns:
        The residuals, and a mask of the readings that were hidden.
    """
    signals = relations.preparation.signals
    hidden = hidden_by(isolations, rows.clock, signals.columns)
    residuals = isolated_residuals(relations, rows, isolations)
    pending = np.arange(len(rows))
    for _ in range(MOST_ISOLATED):
        own = residuals.take(pending)
        # Without the widening, which a faulty source would raise.
        misfit = np.nan_to_num(np.abs(own.z * own.widening))
        misfit[hidden[pending] | relations.preparation.is_input] = 0
        is_off = misfit.max(1) > USUAL_RANGE
        pending = pending[is_off]
        misfit = misfit[is_off]
        if not len(pending):
            break
        is_near_tie = misfit >= NEAR_TIE * misfit.max(1, keepdims=True)
        worst = np.where(is_near_tie, blame[pending], -np.inf).argmax(1)
        hidden[pending] |= signals.owners == signals.owners[worst, None]
        again = isolated_residuals(relations, rows.take(pending), isolations, None, hidden[pending])
        residuals.put(pending, again)
    return residuals, hidden
