"""Complete a prepared history for the detectors, which need rows without gaps.

A gap gets its expected value plus one of the sensor's own residuals. Without that scatter, a
detector would learn a far tighter relation than the real one.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.core.types import Array
from sensorgraph.evidence.statistics import CLIP
from sensorgraph.relations.fitting import Layout, examples_of, initial_network
from sensorgraph.relations.model import RelationModel
from sensorgraph.relations.network import RelationNetwork
from sensorgraph.signals.scaling.scaler import LIMITS
from sensorgraph.training_data.training_data import TrainingData

REPLAYED_ROWS = 5000  # the newest residuals, which a gap repeats


def completed(data: TrainingData, relations: RelationModel) -> TrainingData:
    """Fill the gaps, and add the graph and the residuals of the columns that follow a delay."""
    preparation = relations.preparation
    responding = np.array(relations.habits_in_use.responding, int)
    data = replace(data, relations=relations.graph)
    missing = np.isnan(data.values)
    if not (missing.any() or len(responding)):
        return data

    history = data.as_history(preparation)
    network = relations.networks["others"]
    habit_values = history.compute(network.habit_sources)
    residuals = network.predict(history.values, habit_values, only=responding)
    errors = np.hstack([data.habit_rows.errors, residuals.in_usual_errors()])
    data = replace(data, habits=replace(data.habit_rows, errors=errors))

    filled = _filled(network, history.values, habit_values)
    scaled = np.where(np.isnan(filled), preparation.scaler.mean, preparation.scaler.scale(filled))
    times = history.times if history.is_timed else None
    plain = preparation.habit_stream().add_routines(times, scaled.clip(*LIMITS), sign=-1)
    return replace(data, values=np.where(missing, plain, data.values).astype(np.float32))


def filled_linearly(values: Array) -> Array:
    """Fill the gaps of [rows, columns] by an untrained network, for screening."""
    if not np.isnan(values).any():
        return values
    layout = Layout.unnamed(~np.eye(values.shape[1], dtype=bool))
    network = initial_network(examples_of(values, values[:, :0]), layout, seed=0)
    return _filled(network, values, values[:, :0])


def _filled(network: RelationNetwork, values: Array, habit_values: Array) -> Array:
    """Fill the fuller columns first, so that they help with the emptier."""
    filled = values.copy()
    missing = np.isnan(values)
    counts = missing.sum(0)
    for column in np.argsort(counts, kind="stable")[np.count_nonzero(counts == 0) :]:
        only = np.array([column])
        known = np.flatnonzero(~missing[:, column])[-REPLAYED_ROWS:]
        z = network.predict(filled[known], habit_values[known], only=only).z[:, 0]
        gaps = np.flatnonzero(missing[:, column])
        guess = network.predict(filled[gaps], habit_values[gaps], only=only)
        scatter = _replayed(z.clip(-CLIP, CLIP), gaps) if len(known) else 0
        filled[gaps, column] = guess.expected[:, 0] + guess.std[:, 0] * scatter
    return filled


def _replayed(series: Array, rows: Array) -> Array:
    """Return a series at these rows, played forwards and backwards so that it never jumps."""
    return np.concatenate([series, series[::-1]])[rows % (2 * len(series))]
