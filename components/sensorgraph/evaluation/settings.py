"""Settings for judging a model."""

from pydantic import Field

from sensorgraph.core.settings import Settings


class EvaluationSettings(Settings):
    vus_window: int = Field(100, ge=0, le=10_000)
    seed: int = Field(0, ge=0)  # of the injected faults and of the random reference
