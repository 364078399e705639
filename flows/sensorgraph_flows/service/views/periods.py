"""The period that a plot shows, as its address gives it."""

from typing import Literal

from pydantic import BaseModel, Field

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.settings import Duration
from sensorgraph.core.text.local_time import typed_moment
from sensorgraph.core.time import EARLIEST, UNTIMED_STEP, Moment, microseconds, tick_of

LONGEST_TIME = 64  # characters


class PeriodQuery(BaseModel):
    last: Duration | Literal["all"] | None = Field(None, description="Up to the newest row.")
    start: str | None = Field(
        None, alias="from", max_length=LONGEST_TIME, description="In the asset's zone."
    )
    end: str | None = Field(None, alias="to", max_length=LONGEST_TIME)

    def ticks(self, newest: Moment, zone: str, default: str) -> tuple[int, int]:
        """Return its first and last tick on the clock of the `newest` row.

        `default` stands in for `last`.
        """
        end = tick_of(typed_moment(self.end, newest, zone, is_end=True) if self.end else newest)
        if not self.start:
            last, tick = self.last or default, UNTIMED_STEP if isinstance(newest, int) else 1
            return EARLIEST if last == "all" else max(
                end - microseconds(last) // tick, EARLIEST
            ), end
        start = tick_of(typed_moment(self.start, newest, zone))
        if self.end and end <= start:
            raise SensorgraphError(
                f"the period ends at {self.end}, which is not after its start at {self.start}."
            )
        return start, end
