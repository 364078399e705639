"""Cut a history into the rows that choose among trials, and the later ones on which the choice is
reported.

    history:    | trials train            | choose  | report  |
    reporting:  | the finalists train               | report  |

Where the test data has labelled faults, it is what is reported on, and the newest rows of the
history choose.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sensorgraph.core.labels import ANOMALOUS, UNKNOWN
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.evaluation.assessment import has_faults
from sensorgraph.params import AssetSettings
from sensorgraph.preparation.feedback import TrainingFeedback
from sensorgraph.preparation.holdout import hold_out
from sensorgraph.preparation.prepare import PreparedData, prepare
from sensorgraph.preparation.selection import select

CHOOSING, REPORTING = "choosing", "reporting"


@dataclass(frozen=True)
class Split:
    """Prepared rows to train on, and raw ones to be judged on."""

    training: PreparedData
    judged: Readings

    def save(self, folder: Path) -> None:
        self.training.save(folder)
        self.judged.save(folder / "judged.parquet")

    @classmethod
    def load(cls, folder: Path) -> "Split":
        return cls(PreparedData.load(folder), Readings.load(folder / "judged.parquet"))


def splits_of(
    history: Readings, test: Readings | None, feedback: TrainingFeedback, settings: AssetSettings
) -> dict[str, Split]:
    # The held-out rows are a share of the history, however much of it the champion has seen.
    selection = select(history, settings.prepare, replace(feedback, trained_to=None))
    prepared = prepare(selection, settings.prepare, settings.read, settings)
    screen, end = prepared.screen, len(history)
    if test is None or not has_faults(test):
        selection, test = hold_out(selection, settings.prepare.holdout, screen)
        prepared = prepare(selection, settings.prepare, settings.read, settings)
        end = test.notes["first_row"]
    earlier, rows = hold_out(selection, settings.prepare.holdout, screen)
    rows = rows.take(slice(end - rows.notes["first_row"]))
    assert rows.labels is not None
    without_labels = replace(
        rows, labels=np.where(rows.labels == ANOMALOUS, UNKNOWN, rows.labels).astype(np.int8)
    )
    return {
        CHOOSING: Split(
            prepare(earlier, settings.prepare, settings.read, settings), without_labels
        ),
        REPORTING: Split(prepared, in_time_order(test)),
    }
