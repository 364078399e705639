"""Settings that choose the rows to learn from, and put rows on a regular clock."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, model_validator

from sensorgraph.core.settings import Duration, Settings
from sensorgraph.reading.settings import MomentSetting

ScreeningCheck = Literal["error_codes", "spikes", "outages", "frozen", "faults"]
Kind = Literal["measurement", "counter", "growth", "angle", "state", "slow", "offset"]


class OffCondition(Settings):
    sensor: str
    below: float | None = None
    above: float | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("give `below` or `above`")
        return self


class _Stepping(Settings):
    resample_labels: Literal["any", "majority"] = "any"
    max_fill: int = Field(3, ge=0)
    max_gap: int = Field(120, ge=1)
    machine_off: list[OffCondition] = []
    restart_margin: int = Field(10, ge=0)


class PrepareSettings(_Stepping):
    resample: Literal["auto", "none"] | Duration = "auto"
    skip_start: Duration | None = None
    look_back: Annotated[int, Field(gt=0)] | Duration | None = None
    exclude: list[tuple[MomentSetting, MomentSetting]] = []
    accept: list[tuple[MomentSetting, MomentSetting]] = []
    holdout: float = Field(0.2, gt=0, le=0.5)
    screen: bool | list[ScreeningCheck] = True
    kinds: dict[str, Kind] = {}
    habits: bool = True

    @property
    def checks(self) -> Sequence[ScreeningCheck]:
        if isinstance(self.screen, bool):
            return get_args(ScreeningCheck) if self.screen else ()
        return self.screen


class Timing(_Stepping):
    """What a model keeps of `PrepareSettings`, with the clock that it found in the history."""

    interval: int | None = None  # microseconds
    resample: bool = False
    on_change: bool = False
