"""Settings for the simulated plant."""

from pydantic import Field

from sensorgraph.core.settings import Settings


class SimulationSettings(Settings):
    seed: int = Field(0, ge=0)
    history_days: int = Field(7, ge=1)
    test_days: int = Field(7, ge=1)
    radio: bool = False
    realistic: bool = False  # with weather, stops and small faults
