"""Work out what the sensors of a sudden incident read, and should have read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis
from sensorgraph.relations.isolation import MOST_ISOLATED
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.residuals import USUAL_RANGE, Residuals
from sensorgraph.signals.rows import Rows


@dataclass(frozen=True)
class Figures:
    """Each column's totals over one period, and how its expected values were computed."""

    totals: Totals
    basis: Basis
    hidden: set[int]  # sensors


def figures_of_burst(
    relations: RelationModel, rows: Rows, known: Array, main: Sequence[int], is_missed: bool
) -> Figures:
    """Judge the first rows of a burst.

    Args:
        relations: The model's.
        rows: From the one that raised it, with times in microseconds.
        known: [columns] those that were already hidden.
        main: The sensors with a fair share, the largest first.
        is_missed: Whether a routine has failed to come.
    """
    owners = relations.preparation.signals.owners
    is_lead = owners == main[0]
    hidden = [main[0]]

    def totals(basis: Basis) -> Totals:
        residuals = relations.residuals(rows, known | np.isin(owners, hidden), basis)
        return _first_occurrence(rows.clock, residuals, is_lead)

    def size(found: Totals, sensor: int) -> float:
        return float(np.nan_to_num(np.abs(found.means[2, owners == sensor])).max())

    found = totals("others")
    # When all traffic falls to a quarter, or a job does not run, every relation still holds.
    if is_missed or size(found, main[0]) < USUAL_RANGE:
        from_inputs = totals("inputs")
        if is_missed or size(from_inputs, main[0]) > size(found, main[0]):
            return Figures(from_inputs, "inputs", set(hidden))
    for sensor in main[1:MOST_ISOLATED]:
        if size(found, sensor) > USUAL_RANGE:
            hidden.append(sensor)
            found = totals("others")
    return Figures(found, "others", set(hidden))


def _first_occurrence(times: Array, residuals: Residuals, is_lead: Array) -> Totals:
    """Total the rows up to the likeliest end of a step in the leading sensor.

    A burst outlasts its cause, and the normal rows at its end would water the figures down.
    """
    sums = np.nancumsum(residuals.z[:, is_lead], axis=0)
    likelihood = (sums**2).sum(1) / np.arange(1, len(times) + 1)
    rows = slice(int(likelihood.argmax()) + 1)
    return Totals.of(times[rows], residuals.take(rows))
