"""Adjust a sister machine's relation network to a few days of a new machine's rows."""

from dataclasses import replace

import numpy as np

from sensorgraph.core.arrays import thinned
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Array
from sensorgraph.relations.fitting import INPUTS_ONLY, MASKED
from sensorgraph.relations.initialisation import Examples
from sensorgraph.relations.network import RelationNetwork
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.rows import Quality, Rows

LEAST_ROWS = 12
SAMPLE_ROWS, MOST_OFFSETS = 300, 30
SMALL_OFFSET = 0.5  # standard deviations
EPOCHS = 2
# The rate after `FULL_DAYS` of rows. Fewer days move the weights less, so the network keeps what
# the sister knows of the conditions that the machine has not yet been in.
RATE, FULL_DAYS = 0.003, 14


def fine_tuned(network: RelationNetwork, rows: Rows, preparation: Preparation) -> RelationNetwork:
    """Move each target to the machine's own level, and then train briefly.

    The standard deviations stay the sister's, as a few days would understate them.
    """
    from sensorgraph.relations.training import Schedule, train

    rows = rows.take(rows.usable)
    values = np.where(rows.has(Quality.UNKNOWN), np.nan, rows.values)
    observed = values[:, network.targets]
    observed[:, (~np.isnan(observed)).sum(0) < LEAST_ROWS] = np.nan
    if np.isnan(observed).all():
        return network

    network = _recentred(network, values, rows.habit_sources, observed)
    members = network.weights.linear.shape[1]
    left_out = np.zeros((members, len(rows)), bool)
    examples = Examples(values, rows.habit_sources, network.targets, observed, left_out)
    days = len(rows) / preparation.pace.day
    schedule = Schedule(
        epochs=EPOCHS,
        rate=RATE * min(days / FULL_DAYS, 1) ** 0.5,
        owners=preparation.signals.owners,
        is_input=preparation.is_input,
        masked=MASKED,
        inputs_only=INPUTS_ONLY if preparation.is_input.any() else 0,
        is_fine_tuning=True,
    )
    return train(network, examples, schedule, TrainSettings(device="cpu"))[0]


def _recentred(
    network: RelationNetwork, values: Array, habit_values: Array, observed: Array
) -> RelationNetwork:
    """Take the machine's own levels off its columns.

    The column that is furthest off goes first, as that may explain the others too. An offset then
    holds both for it as a target and as a source, and so under every mask.
    """
    rows = thinned(np.arange(len(values)), SAMPLE_ROWS)

    def offsets_and_sizes() -> tuple[Array, Array]:
        predicted = network.predict(values[rows], habit_values[rows], only=network.targets)
        errors = np.ma.masked_invalid(observed[rows] - predicted.expected)
        offsets = np.ma.median(errors, axis=0).filled(0)
        return offsets, np.abs(offsets) / np.median(predicted.std, axis=0)

    offsets, sizes = offsets_and_sizes()
    for _ in range(MOST_OFFSETS):
        if sizes.max() < SMALL_OFFSET:
            break
        centre = network.centre.copy()
        centre[network.targets[sizes.argmax()]] += offsets[sizes.argmax()]
        network = replace(network, centre=centre)
        offsets, sizes = offsets_and_sizes()

    head_bias = network.weights.head_bias.copy()
    head_bias[:, :, 0, 0] += (offsets / network.spread[network.targets])[:, None]
    return replace(network, weights=network.weights._replace(head_bias=head_bias))
