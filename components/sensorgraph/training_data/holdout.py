"""Hold out the newest rows, to judge a trial model on.

The model that ships learns from every row, so none is left for it.

The trial is made in the same way, but without the newest rows.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, NORMAL, UNKNOWN
from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import run_lengths, within
from sensorgraph.core.time import tick_of
from sensorgraph.signals.kinds.signals import without_codes
from sensorgraph.training_data.screening.screen import Screening
from sensorgraph.training_data.selection import Selection

LEAST_NEW_ROWS = 400  # since the champion's training, for half of them to be worth comparing on
ECHO_ROWS = 30  # for which a smoothed score still shows a wild row


def hold_out(selection: Selection, share: float, screen: Screening) -> tuple[Selection, Readings]:
    """Return the trial's rows, and the newer ones to judge it on.

    `screen` is that of the whole history.
    """
    history = selection.history
    cut = _cut(selection, share)
    # Whoever gives a history declares it normal, so only what we set aside is unknown here.
    faulty = np.zeros(len(history), bool) if history.labels is None else history.labels == ANOMALOUS
    end = np.flatnonzero(faulty | selection.normal)[-1] + 1
    clean = run_lengths(~within(history.clock, screen.periods), before=ECHO_ROWS) > ECHO_ROWS
    labels = np.select([faulty, selection.normal & clean], [ANOMALOUS, NORMAL], UNKNOWN).astype(
        np.int8
    )
    holdout = replace(selection.sound, labels=labels, notes={"first_row": cut}).take(
        slice(cut, end)
    )
    trial = replace(selection, normal=selection.normal & (np.arange(len(history)) < cut))
    return trial, replace(holdout, values=without_codes(holdout, screen.error_codes))


def _cut(selection: Selection, share: float) -> int:
    """Choose the first held-out row.

    The trial gets at least half of what is new, or it could not show what that is worth.
    """
    rows = np.flatnonzero(selection.normal)
    ticks, trained_to = selection.history.clock[rows], selection.feedback.trained_to
    size = len(rows) - round(len(rows) * (1 - share))
    if (
        trained_to is not None
        and (new := int((ticks > tick_of(trained_to)).sum())) >= LEAST_NEW_ROWS
    ):
        size = min(size, new // 2)
    if selection.change:
        size = min(size, int((ticks >= tick_of(selection.change.steady)).sum()) // 2)
    return int(rows[-max(size, 1)])
