"""Bring a batch of raw rows into the form that a model takes, without scoring them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.relations.excuses import with_excuses
from sensorgraph.relations.isolation import Isolation, hidden_by
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.detector_input import DetectorInput
from sensorgraph.scoring.sensors.thinning import sparser
from sensorgraph.signals.checks import DataChecks
from sensorgraph.signals.habit_sources import HabitSourceStream
from sensorgraph.signals.rows import Quality, Rows
from sensorgraph.signals.timing.timeline import Timeline
from sensorgraph.training_data.training_data import TrainingData


def checked_rows(
    relations: RelationModel,
    readings: Readings,
    first_row: int = 0,
    isolations: Sequence[Isolation] = (),
    every: int = 1,
) -> Rows:
    """Sort, encode and check some rows.

    Args:
        relations: The model's.
        readings: Raw rows. Those without times are numbered from `first_row`.
        first_row: See above.
        isolations: A delayed source is unknown for as long as it holds a reading that they hide.
        every: The readings are one row in so many.
    """
    preparation = relations.preparation
    signals = preparation.signals
    sources = [sparser(source, every) for source in relations.habit_sources]
    ordered = in_time_order(readings).select(signals.sensors)
    steps = Timeline(signals, preparation.timing).push(ordered, final=True)
    rows = with_excuses(relations, DataChecks(preparation, sources).push(steps, first_row))
    if not (sources and isolations):
        return rows
    unknown = rows.has(Quality.UNKNOWN | Quality.HELD)
    unknown |= hidden_by(isolations, rows.clock, signals.columns)
    stream = HabitSourceStream(sources, signals.quantities)
    return replace(rows, habit_sources=stream.push(rows.times, rows.values, unknown))


def for_the_detector(relations: RelationModel, rows: Rows) -> TrainingData:
    """Return some rows as a detector is given them."""
    scaled = DetectorInput(relations).push(rows)
    starts = rows.starts | ~rows.usable | ~np.roll(rows.usable, 1)
    return TrainingData(relations.preparation.signals.columns, scaled.values, starts)
