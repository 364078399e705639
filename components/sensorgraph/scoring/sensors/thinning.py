"""Let a model look at a long period through a sample of its rows."""

from dataclasses import replace

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import LATEST
from sensorgraph.relations.model import RelationModel
from sensorgraph.signals.habit_sources import HabitSource, Response
from sensorgraph.signals.kinds.growth import Growth
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.preparation import Preparation


def thinned(
    relations: RelationModel, pairs: Readings, every: int
) -> tuple[RelationModel, Readings]:
    """Return relations for the pace of rows that were read with `Subset.every`, and those rows."""
    if every == 1:
        return relations, pairs
    preparation = relations.preparation
    adapted = replace(relations, preparation=_for_every(every, preparation))
    return adapted, _second_of_each(pairs, preparation.signals)


def _second_of_each(pairs: Readings, signals: Signals) -> Readings:
    """Keep the second row of each pair.

    A counter gets totals that rise at the rate that it had within the pair.
    """
    steps = np.diff(pairs.clock)
    second = 1 + np.flatnonzero(steps < np.append(steps[1:], LATEST))
    rows = pairs.take(second)
    counters = {key(signals.sensors[column]) for column in signals.counters}
    values = rows.values.astype(float)
    for column in [column for column, name in enumerate(pairs.sensors) if key(name) in counters]:
        rates = (values[:, column] - pairs.values[second - 1, column]) / steps[second - 1]
        is_known = rates >= 0
        usual = np.median(rates[is_known]) if is_known.any() else 0
        rises = np.where(is_known, rates, usual) * np.diff(rows.clock, prepend=rows.clock[:1])
        values[:, column] = np.where(is_known, 1 + np.cumsum(rises), np.nan)
    return replace(rows, values=values)


def _for_every(rows: int, preparation: Preparation) -> Preparation:
    """Adapt a preparation to one in so many rows. What it counts in rows is rounded."""
    timing = preparation.timing
    signals = preparation.signals
    growths = {
        name: replace(kind, rows=max(kind.rows / rows, 2))
        for name, kind in signals.kinds.items()
        if isinstance(kind, Growth)
    }
    return replace(
        preparation,
        signals=replace(signals, kinds=signals.kinds | growths),
        timing=timing.model_copy(
            update={
                "interval": preparation.pace.step * rows,
                "restart_margin": timing.restart_margin // rows,
            }
        ),
    )


def sparser(source: HabitSource, rows: int) -> HabitSource:
    """Adapt a habit source to one in so many rows."""
    if not isinstance(source, Response) or source.step is None:
        return source
    return replace(
        source,
        delay=round(source.delay / rows),
        lag=max(round(source.lag / rows), 1),
        step=source.step * rows,
    )
