"""Say which sensors account for some evidence, and what they read."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.arrays import TINY
from sensorgraph.core.types import Array
from sensorgraph.evidence.statistics import bounded_z
from sensorgraph.evidence.totals import Totals
from sensorgraph.evidence.view import Basis, View
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.residuals import USUAL_RANGE
from sensorgraph.signals.rows import Rows


@dataclass(frozen=True)
class Suspect:
    """One sensor's part in an explanation.

    Attributes:
        sensor: Its index.
        column: That of its columns which is furthest off.
        weight: About the square of its mean residual, in standard deviations.
        since: When it was first off.
        is_cause: Whether it is hidden. Otherwise it would explain the evidence nearly as well.
    """

    sensor: int
    column: int
    weight: float
    since: int
    is_cause: bool = True


@dataclass(frozen=True)
class Explanation:
    """The sensors that account for the evidence in some rows.

    Attributes:
        suspects: The leading one first.
        basis: The view in which they were judged.
        totals: Of those rows, with the causes hidden.
        follows: The sensors that were already hidden, if their faults account for this one.
        scatter: For a change of the noise, its size now and usually, as [2, columns].
    """

    suspects: list[Suspect]
    basis: Basis
    totals: Totals
    follows: set[int]
    scatter: Array | None = None

    @property
    def lead(self) -> Suspect:
        return self.suspects[0]

    @property
    def causes(self) -> list[Suspect]:
        return [suspect for suspect in self.suspects if suspect.is_cause]

    @property
    def z(self) -> Array:
        """Each column's mean z, or the factor by which its noise has grown."""
        if self.scatter is None:
            return np.asarray(self.totals.means[2])
        return np.asarray(self.scatter[0] / self.scatter[1])

    def change_of(self, column: int) -> float:
        """Return a column's mean residual, or the change of its noise."""
        figures = self.totals.means if self.scatter is None else self.scatter
        return float(figures[0, column] - figures[1, column])

    def matters(self, column: int, preparation: Preparation) -> bool:
        """Return whether a column's change has a direction and a size that the user minds."""
        name = preparation.signals.columns[column]
        settings = preparation.settings_of(name)
        if self.scatter is not None:
            return settings.cares_about(self.change_of(column), directed=False)
        observed, expected, _ = self.totals.means
        return settings.cares_about(preparation.signals.difference(observed, expected, name))


def blaming(
    view: View, rows: Rows, columns: Array, known: Array, support: Array | None = None
) -> Explanation:
    """Describe some rows with the blame on some columns.

    Along a chain of effects, each link adds noise. So the cause is furthest off, and leads.

    Args:
        view: The one to judge them in.
        rows: Those with the evidence.
        columns: The causes.
        known: [columns] those that are hidden already.
        support: [2, causes] two more measures of how far each is off, which weigh as much as z.
    """
    residuals = view.residuals(rows, known | view.same_sensor[columns].any(0))
    z = np.nan_to_num(bounded_z(residuals, view.spread)[:, columns])
    sizes = np.abs(z.mean(0))
    if support is not None:
        sizes = np.cbrt(sizes * (1 + support).prod(0))
    since = rows.clock[(np.abs(z) > USUAL_RANGE).argmax(0)]
    suspects = [
        Suspect(int(view.owners[column]), column, size**2 + TINY, time)
        for column, size, time in zip(columns.tolist(), sizes.tolist(), since.tolist())
    ]
    suspects.sort(key=lambda suspect: -suspect.weight)
    follows = _followed(view, rows, suspects[0].column, known)
    return Explanation(suspects, view.basis, Totals.of(rows.clock, residuals), follows)


def _followed(view: View, rows: Rows, column: int, known: Array) -> set[int]:
    """Return a column's hidden sources, if its readings are what their faulty readings imply.

    Showing them must halve its residual, or account for its being outside the history's range.
    """
    sources = known & ~view.same_sensor[column]
    sources &= np.isin(np.arange(len(known)), view.sources[column])
    if not sources.any():
        return set()
    only = np.array([column])
    without = Totals.of(rows.clock, view.residuals(rows, known, only)).means[:, 0]
    observed, expected, z = Totals.of(
        rows.clock, view.residuals(rows, known & ~sources, only)
    ).means[:, 0]
    is_halved = abs(observed - expected) < abs(without[0] - without[1]) / 2
    low, high = view.mean[column] + view.spread[column] * view.scales.range[:, column]
    is_carried_out = not low <= observed <= high and abs(z) < USUAL_RANGE
    return set(view.owners[sources].tolist()) if is_halved or is_carried_out else set()
