"""Tell by a table's shape which columns say what series a record belongs to.

A mode or a batch number stays as it is for a while. A key keeps changing as time goes by, since its
series run side by side.
"""

from collections.abc import Collection, Sequence

import numpy as np
import polars as pl

from sensorgraph.core.readings import share_of_even_steps
from sensorgraph.core.types import Array
from sensorgraph.reading.cells.column_types import as_text

LEAST_MIXED = 0.5  # changes of a key, for each record outside its commonest series
LEAST_FILLED = 0.8  # of the series, at the usual moment, where they share a clock
MOST_CLASHES = 0.05  # of the records may share their series and their time with another
SMOOTHER = 0.1  # what is left of the values' steps once the true series are apart
RECORDS_A_SERIES = 20  # before a column of numbers is believed to be a key


class Records:
    """A long table's records, for testing which columns are keys.

    Each key is a number here, and so is each series.
    """

    def __init__(
        self, time: Array, candidates: pl.DataFrame, values: Array, texts: Collection[str]
    ) -> None:
        """Number the candidates' values.

        `values` is [records, columns], and `texts` are the candidates that are not numbers.
        """
        self.time, self.values, self.texts = time, values, texts
        self.codes = {
            cells.name: as_text(cells).rank("dense").cast(pl.Int64).to_numpy() - 1
            for cells in candidates
        }
        self.moment = np.unique(time, return_inverse=True)[1]

    def keys(self, known: Sequence[str], likely: Collection[str]) -> list[str]:
        """Return the `known` keys and any further ones. The `likely` ones are named like a key."""
        found, by_grid_alone = list(known), []
        for name in self.codes:
            if name in found or not self._is_mixed(name, found):
                continue
            if self._is_key(name, found, name in likely) or (
                known and self._separates(name, found)
            ):
                found.append(name)
            elif self._fills_a_grid(name, found):
                found.append(name)
                by_grid_alone.append(name)
        if self._slots(found) < (1 - MOST_CLASHES) * len(self.time):  # coarse times fill any grid
            found = [name for name in found if name not in by_grid_alone]
        for name in [name for name in reversed(found) if name not in known]:
            if self.describes(name, others := [other for other in found if other != name]):
                found = others
        return found

    def describes(self, name: str, keys: Sequence[str]) -> bool:
        """Return whether a column is the same throughout each series, as a unit is."""
        return self.count([*keys, name]) == self.count(keys)

    def count(self, keys: Sequence[str]) -> int:
        return int(self._series(keys).max()) + 1

    def _series(self, keys: Sequence[str]) -> Array:
        series = np.zeros(len(self.time), np.int64)
        for name in keys:
            series = np.unique(series * len(series) + self.codes[name], return_inverse=True)[1]
        return series

    def _slots(self, keys: Sequence[str]) -> int:
        """Count the distinct pairs of a series and a time."""
        return len(np.unique(self._series(keys) * len(self.time) + self.moment))

    def _neighbours(self, keys: Sequence[str], by_time: bool = True) -> tuple[Array, Array]:
        """Pair each record with the next of its series, in time or in the file."""
        series = self._series(keys)
        order = np.lexsort((self.time, series)) if by_time else np.argsort(series, kind="stable")
        same = np.diff(series[order]) == 0
        return order[:-1][same], order[1:][same]

    def _changes(self, name: str, keys: Sequence[str], by_time: bool = True) -> int:
        earlier, later = self._neighbours(keys, by_time)
        return int(np.count_nonzero(self.codes[name][earlier] != self.codes[name][later]))

    def _is_mixed(self, name: str, keys: Sequence[str]) -> bool:
        finer = self._series([*keys, name])
        commonest = np.zeros(self.count(keys), np.int64)
        np.maximum.at(commonest, self._series(keys), np.bincount(finer)[finer])
        others = len(finer) - commonest.sum()
        return bool(others) and self._changes(name, keys) >= LEAST_MIXED * others

    def _separates(self, name: str, keys: Sequence[str]) -> bool:
        return name in self.texts and self._slots([*keys, name]) > self._slots(keys)

    def _is_key(self, name: str, keys: Sequence[str], likely: bool) -> bool:
        is_text = name in self.texts
        changes = self._changes(name, keys)
        series = self.count([*keys, name])
        if len(self.time) < series * (2 if is_text or likely else RECORDS_A_SERIES):
            return False
        # one series after another, over the same period
        if 2 * self._changes(name, keys, by_time=False) < changes:
            return True
        is_smoother = self._roughness([*keys, name]) < SMOOTHER * self._roughness(keys)
        if self._is_steady(keys):  # one logger's rows, unless it polls its tags in turn
            return changes >= 0.9 * (len(self.time) - series) and (
                is_smoother or (likely and is_text)
            )
        return likely or (is_smoother and (is_text or self.values.shape[1] == 1))

    def _fills_a_grid(self, name: str, keys: Sequence[str]) -> bool:
        slots, finer = self._slots(keys), [*keys, name]
        kinds = self.count(finer) / self.count(keys)
        if self._slots(finer) < max(LEAST_FILLED * kinds, 1.2) * slots:
            return False
        # A number for the rows within a coarse time fills one too, but tears a smooth signal apart.
        return name in self.texts or not self._roughness(finer) > 1.5 * self._roughness(keys)

    def _is_steady(self, keys: Sequence[str]) -> bool:
        earlier, later = self._neighbours(keys)
        steps = self.time[later] - self.time[earlier]
        usual = float(np.median(steps)) if len(steps) else 0
        return bool(usual > 0 and share_of_even_steps(steps, usual) > 0.9)

    def _roughness(self, keys: Sequence[str]) -> float:
        """Compute the mean step from one record of a series to its next, in the values' standard
        deviations.
        """
        earlier, later = self._neighbours(keys)
        steps = []
        for column in self.values.T:
            moves = np.abs(column[later] - column[earlier])
            if len(moves := moves[np.isfinite(moves)]) and (
                spread := column[np.isfinite(column)].std()
            ):
                steps.append(moves.mean() / spread)
        return float(np.median(steps)) if steps else np.nan
