"""The held-out end of a history is as dirty as the rest, and models must not be judged on its dirt."""

from dataclasses import replace

import numpy as np

from sensorgraph.preparation.kinds.signals import without_codes
from sensorgraph.preparation.screening.findings import Finding
from sensorgraph.preparation.settings import PrepareSettings
from sensorgraph.preparation.survey import survey
from sensorgraph.reading.labels import NORMAL, UNKNOWN
from sensorgraph.reading.readings import Readings
from sensorgraph.reading.stretches import run_lengths, within
from sensorgraph.workspace.storage import Array

ECHO_ROWS = 30  # for which a smoothed score still shows a wild row


def screen_holdout(
    whole: Readings, trained_on: Array, holdout: Readings, settings: PrepareSettings
) -> tuple[Readings, list[Finding]]:
    """Its error codes become missing, and whatever else screening finds gets an unknown label.

    The whole history is screened for this, apart from the training rows' own screening, which must not see its end.
    """
    assert holdout.labels is not None
    end = slice(len(whole) - len(holdout), None)
    chosen = trained_on.copy()
    chosen[end] = holdout.labels == NORMAL
    screen = survey(whole, chosen, settings).screen

    dirty = within(whole.clock, screen.periods)
    rows_since_dirt = run_lengths(~dirty, before=ECHO_ROWS)
    labels = np.where((rows_since_dirt[end] <= ECHO_ROWS) & (holdout.labels == NORMAL), UNKNOWN, holdout.labels)
    values = without_codes(holdout, screen.error_codes)
    findings = [finding for finding in screen.findings if whole.tick(finding.start) >= whole.clock[end][0]]
    return replace(holdout, values=values, labels=labels.astype(np.int8)), findings
