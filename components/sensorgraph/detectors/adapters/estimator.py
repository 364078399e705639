"""A detector around a PyOD or scikit-learn estimator, which gives one score for each row."""

from typing import Any

from sensorgraph.core.types import Array
from sensorgraph.detectors.adapters.plain import PlainDetector
from sensorgraph.detectors.adapters.user_code import accepted


def is_pyod(kind: type) -> bool:
    return any(base.__module__.startswith("pyod.") for base in kind.__mro__)


class EstimatorDetector(PlainDetector):
    def _created(self, kind: type) -> Any:
        # Without `novelty`, a local outlier factor cannot score new rows.
        return kind(
            **accepted(kind, random_state=self.settings.train.seed, novelty=True)
            | self.settings.parameters
        )

    def _fit_own(self, rows: Array, starts: Array) -> None:
        self.own.fit(rows)

    def _own_errors(self, rows: Array) -> Any:
        """Return scores that are higher for stranger rows, as PyOD's are. scikit-learn's are
        lower.
        """
        return (
            self.own.decision_function(rows)
            if is_pyod(type(self.own))
            else -self.own.score_samples(rows)
        )
