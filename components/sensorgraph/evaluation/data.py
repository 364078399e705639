"""Choose the rows that an asset's models are compared on, judged on and shown on, and which model
answers for them.
"""

from dataclasses import dataclass

from sensorgraph.core.readings import Readings
from sensorgraph.evaluation.assessment import has_faults
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import AssetPaths


@dataclass(frozen=True)
class Candidate:
    model: Model  # the one that would ship
    # judged in its place on held-out history. Where test data judges, it is the model itself
    trial: Model

    @classmethod
    def load(cls, paths: AssetPaths) -> "Candidate":
        models = [Model.load(fit.model) for fit in paths.fits]
        return cls(models[0], models[-1])


@dataclass(frozen=True)
class EvaluationData:
    """An asset's raw rows that a candidate can be judged on."""

    test: Readings | None
    # on which models are compared: the history's held-out end, or else the test data
    recent: Readings

    @classmethod
    def load(cls, paths: AssetPaths) -> "EvaluationData":
        files = paths.ingested / "test.parquet", paths.prepared / "holdout.parquet"
        test, holdout = (Readings.load(file) if file.exists() else None for file in files)
        recent = test if holdout is None else holdout
        assert recent is not None
        return cls(test, recent)

    def compared(self, candidate: Candidate) -> tuple[Model, Readings]:
        trial = candidate.trial
        # A sensor that began in the held-out rows is new to the trial alone.
        return (
            trial,
            self.recent
            if trial.sensors == candidate.model.sensors
            else self.recent.select(trial.sensors),
        )

    def judged(self, candidate: Candidate) -> tuple[Model, Readings]:
        """Return the model and the rows for the reported metrics."""
        has_labels = self.test is not None and has_faults(self.test)
        return self.shown(candidate) if has_labels else self.compared(candidate)

    def shown(self, candidate: Candidate) -> tuple[Model, Readings]:
        """Return the model and the rows to show: the test data, or else the held-out end."""
        return self.compared(candidate) if self.test is None else (candidate.model, self.test)
