"""Settings for how much of the registry and of the scores is kept."""

from pydantic import Field

from sensorgraph.core.settings import Duration, Settings


class RetentionSettings(Settings):
    automatic: bool = True  # after each run
    champions: int = Field(3, ge=1)  # before the present one
    versions: int = Field(10, ge=0)  # the newest, whatever became of them
    scores: Duration | None = None
