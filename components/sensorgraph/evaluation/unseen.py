"""Which of an asset's rows its models are compared on, judged on, and shown on."""

from dataclasses import dataclass

from sensorgraph.evaluation.assessment import Assessment, has_faults
from sensorgraph.reading.readings import Readings
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.scores import Scores
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json


@dataclass(frozen=True)
class Unseen:
    """An asset's raw rows that its new models were not trained on."""

    test: Readings | None
    recent: Readings  # on which models are compared: the history's held-out end, or else the test data

    @classmethod
    def load(cls, place: Place) -> "Unseen":
        files = place.ingested / "test.parquet", place.prepared / "holdout.parquet"
        test, holdout = (Readings.load(file) if file.exists() else None for file in files)
        recent = test if holdout is None else holdout
        assert recent is not None
        return cls(test, recent)

    @property
    def judged(self) -> Readings:
        """The rows that the reported metrics come from."""
        return self.test if self.test is not None and has_faults(self.test) else self.recent

    def scored(self, model: Model, judged: Assessment) -> tuple[Scores, list[Json]]:
        """The plant's own rows, with nothing injected: the test data, or else the held-out end."""
        rows = self.recent if self.test is None else self.test
        return (judged.scores, judged.events) if has_faults(rows) else model.run(rows)

    def pictured(self, model: Model, judged: Assessment) -> tuple[Scores, list[Json]]:
        """For the report. Without test data, it shows the faults that the model was judged on."""
        return (judged.scores, judged.events) if self.test is None else self.scored(model, judged)
