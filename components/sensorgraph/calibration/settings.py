"""Settings that decide alarms. Changing one retrains nothing."""

from typing import Annotated, Literal

from pydantic import Field

from sensorgraph.core.settings import Settings

Method = Literal["drift", "quantile", "pot", "max"]


class CalibrationSettings(Settings):
    budget: float = Field(0.005, gt=0, lt=0.5)
    false_incidents: float = Field(1.0, gt=0, le=100)  # a month
    threshold: Literal["auto"] | Method = "auto"
    score: str | dict[str, str] = "auto"  # a rule, or a rule for each detector
    min_duration: int = Field(1, ge=1)
    release: Literal["auto"] | Annotated[float, Field(gt=0, le=1)] = "auto"
    merge_gap: int = Field(10, ge=0)
    drift_window: int = Field(1000, ge=20)
    max_lift: float = Field(1.0, ge=0)
    fast_rows: float = Field(4, ge=1)
    slow_rows: float | None = Field(150, ge=1)
    shrinkage: float | None = Field(None, ge=0, le=1)

    @property
    def release_share(self) -> float:
        """How far up from the normal score to the threshold an alarm ends."""
        return 0.85 if self.release == "auto" else self.release
