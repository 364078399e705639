"""The `train` section of the settings."""

from typing import Literal

from pydantic import Field

from sensorgraph.core.settings import Settings

Preset = Literal["quick", "cpu", "paper"]


class TrainSettings(Settings):
    preset: Preset = "cpu"
    seed: int = Field(0, ge=0)
    device: str = Field("auto", pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    # a setting, not the machine's count, because it changes the last bits of the weights
    threads: int = Field(1, ge=1)
    deterministic: bool = False  # on a GPU, where it costs speed
