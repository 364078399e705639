"""A prepared history, and the relations that are learned from it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from sensorgraph.core.storage import read_json, write_json
from sensorgraph.migrations.models import MODEL
from sensorgraph.relations.fitting import Training
from sensorgraph.relations.learning import LearnedRelations, Trial, learn_relations
from sensorgraph.relations.model import RelationModel
from sensorgraph.relations.priors import GraphSettings
from sensorgraph.relations.reference import Reference, ReferenceBasis
from sensorgraph.signals.preparation import Preparation
from sensorgraph.training_data.training_data import TrainingData
from sensorgraph.workspace.paths import Fit


@dataclass(frozen=True)
class PreparedData:
    """All that the relation network and a detector are trained and calibrated on.

    Attributes:
        preparation: What turns raw rows into such as these.
        history: The normal rows, with gaps where readings are missing or withheld.
        basis: What has been accepted as normal.
    """

    preparation: Preparation
    history: TrainingData
    basis: ReferenceBasis

    def learn_relations(
        self,
        graph: GraphSettings = GraphSettings(),
        training: Training = Training(),
        references: Sequence[Reference] = (),
        trial: "PreparedData | None" = None,
    ) -> LearnedRelations:
        """Train the relation network, and with it that of a `trial` on the older rows."""
        history = self.history.as_history(self.preparation)
        earlier = None
        if trial and trial.history.times is not None:
            earlier = Trial(trial.preparation, int(trial.history.times[-1]))
        return learn_relations(
            self.preparation, history, self.basis, references, graph, training, earlier
        )

    def save(self, folder: Path) -> None:
        self.history.save(folder / "history.parquet")
        MODEL.write(folder / "preparation.json", self.preparation.to_json())
        verdicts = {"basis": asdict(self.basis)}
        write_json(folder / "verdicts.json", verdicts)

    @staticmethod
    def load(folder: Path) -> "PreparedData":
        verdicts = read_json(folder / "verdicts.json")
        return PreparedData(
            preparation=load_preparation(folder),
            history=TrainingData.load(folder / "history.parquet"),
            basis=ReferenceBasis(**verdicts["basis"]),
        )


def load_preparation(folder: Path) -> Preparation:
    return Preparation.from_json(MODEL.read(folder / "preparation.json"))


def load_relations(fit: Fit) -> RelationModel:
    return RelationModel.from_json(read_json(fit.relations), load_preparation(fit.prepared))
