"""Tell the messages that a broker queued while we were away from live ones, and notice a gap after
them.

MQTT marks neither. But the queue comes in one rush after connecting, and a full one drops the
newest messages.
"""

import time
from collections.abc import Sequence

from sensorgraph.core.time import iso

# The rush is over at the first lull. A longer one suits a slower line, and takes more live messages
# for queued ones.
LULL_SECONDS, LONGEST_RUSH_SECONDS = 0.5, 10
FULL_QUEUE = 1000  # Mosquitto's and EMQX's default
GAP_STEPS = 3
REMEDY = (
    "If its queue was full, those are lost. "
    "Raise its limit, such as Mosquitto's `max_queued_messages`."
)


class Backlog:
    """Follows one connection. Its times are ticks."""

    def __init__(self, has_session: bool, newest: int | None, step: int, hold: int) -> None:
        """`newest` is the time of the last sample before the connection."""
        self.is_rushing = has_session
        self.newest = newest if has_session else None
        self.step = step
        self.hold = hold
        self.connected = self.last_message = time.monotonic()
        self.messages = self.longest_step = 0
        self.is_judged = False

    def holds(self, may_be_queued: bool) -> bool:
        """Return whether the message that has just come is one of the queue."""
        present = time.monotonic()
        self.is_rushing &= (
            present - self.last_message < LULL_SECONDS
            and present - self.connected < LONGEST_RUSH_SECONDS
        )
        if self.is_rushing and may_be_queued:
            self.last_message, self.messages = present, self.messages + 1
        return self.is_rushing and may_be_queued

    def gap_before(self, times: Sequence[int], was_queued: bool) -> str | None:
        """Take in a message's times, and say so if messages may have been lost."""
        if was_queued and self.messages == FULL_QUEUE:
            self.is_judged = True
            return (
                f"the broker had queued {FULL_QUEUE:,} messages or more, and may have dropped "
                f"later ones. {REMEDY}"
            )
        if self.is_judged or not times:
            return None
        before, self.newest = self.newest, max(self.newest or 0, *times)
        pause, usual = min(times) - (before or min(times)), self.longest_step
        self.is_judged, self.longest_step = not was_queued, max(usual, pause)
        if (
            before is None
            or was_queued
            or pause <= (GAP_STEPS * max(usual, self.step) if usual else self.hold)
        ):
            return None
        return (
            f"the broker had no messages from {iso(before, True)} to {iso(min(times), True)}. "
            f"{REMEDY}"
        )
