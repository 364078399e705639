"""Settings for when to retrain, and for what it takes to become champion."""

from typing import Literal

from pydantic import Field

from sensorgraph.core.settings import Duration, Settings

METRIC_NAMES = {
    "auc_pr": "AUC-PR",
    "vus_pr": "VUS-PR",
    "auc_roc": "AUC-ROC",
    "vus_roc": "VUS-ROC",
    "f1": "F1",
    "affiliation_f1": "affiliation F1",
    "event_recall": "share of faults found",
    "pa_f1": "PA-F1",
}


class PromotionSettings(Settings):
    # the only one of git's that registers and promotes
    branch: str | None = Field(None, min_length=1)
    mode: Literal["auto", "manual"] = "auto"
    metric: Literal[
        "auc_pr", "vus_pr", "auc_roc", "vus_roc", "f1", "affiliation_f1", "event_recall", "pa_f1"
    ] = "auc_pr"
    margin: float = Field(0.01, ge=0)
    budget_tolerance: float = Field(2.0, ge=1)  # a short sample scatters around its true rate


class RetrainingSettings(Settings):
    when: Literal["changed", "drift"] = "changed"
    drift_limit: float = Field(0.75, gt=0)
    exclude_alarms: bool = True
    adopt_after: Duration | None = None

    def waits(self, drift: dict[str, float]) -> bool:
        """Return whether new data alone, with this drift, is no reason to retrain."""
        return self.when == "drift" and bool(drift) and max(drift.values()) <= self.drift_limit
