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
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.evaluation.assessment import has_faults
from sensorgraph.params import AssetSettings
from sensorgraph.relations.fitting import Training
from sensorgraph.relations.model import RelationModel
from sensorgraph.training_data.feedback import TrainingFeedback
from sensorgraph.training_data.holdout import hold_out
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.prepared_data import PreparedData
from sensorgraph.training_data.selection import select

CHOOSING, REPORTING = "choosing", "reporting"


@dataclass(frozen=True)
class Split:
    """Prepared rows to train on, and raw ones to be judged on."""

    training: PreparedData
    relations: RelationModel
    judged: Readings

    @classmethod
    def of(cls, training: PreparedData, judged: Readings, settings: AssetSettings) -> "Split":
        """Train the relation network, which all trials share."""
        learned = training.learn_relations(settings.graph, Training(settings.train))
        return cls(training, learned.model, judged)

    def save(self, folder: Path) -> None:
        self.training.save(folder)
        write_json(folder / "relations.json", self.relations.to_json())
        self.judged.save(folder / "judged.parquet")

    @classmethod
    def load(cls, folder: Path) -> "Split":
        training = PreparedData.load(folder)
        stored = read_json(folder / "relations.json")
        relations = RelationModel.from_json(stored, training.preparation)
        return cls(training, relations, Readings.load(folder / "judged.parquet"))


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
        CHOOSING: Split.of(
            prepare(earlier, settings.prepare, settings.read, settings), without_labels, settings
        ),
        REPORTING: Split.of(prepared, in_time_order(test), settings),
    }
