"""Answer the rows that are posted to an asset."""

import threading

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Json
from sensorgraph.history.intake import PAST
from sensorgraph.scoring.live import LiveResult
from sensorgraph_flows.monitoring.side_stream import SideStream, answer_for, is_scorable
from sensorgraph_flows.monitoring.stream import AssetStream


class PostedRows:
    """Passes posted rows to the asset's stream.

    A caller whose first rows lie in the asset's past is answered by a side stream, until they are
    its newest.
    """

    def __init__(self, stream: AssetStream, name: str) -> None:
        """`name` is that of rows without times."""
        self.stream, self.name = stream, name
        self.side: SideStream | None = None
        self.has_rows = False
        self._is_first, self._was_reset = True, False
        self._lock = threading.Lock()

    def take(self, rows: Readings) -> LiveResult:
        stream = self.stream
        with self._lock:
            assert stream.live is not None
            self.has_rows = True
            if why := stream.store.clock_mismatch(rows):
                answer = self._side_for(rows).push(rows)
                stream.store.drop(rows, why)
                return answer
            taken = stream.take(rows)
            outcomes = taken.intake.outcomes
            is_past = np.isin(outcomes, PAST) & (rows.clock <= (taken.intake.newest_before or 0))
            if not (is_past.any() and (self._is_first or self.side)):
                if taken.answer:
                    self._leave_side()
                return answer_for(rows, taken, stream.live)
            return self._side_for(rows.take(is_scorable(outcomes))).answer(rows, outcomes)

    def events(self) -> list[Json]:
        live = self.side.live if self.side else self.stream.live
        return live.events() if live else []

    def record(self) -> None:
        self.stream.record()
        if side := self.side:
            side.record()

    def reset(self) -> None:
        """Score the next rows afresh, even if they are older than those so far."""
        with self._lock:
            self._leave_side()
            self._is_first = self._was_reset = True

    def _side_for(self, rows: Readings) -> SideStream:
        self.side = self.side or SideStream(self.stream, rows, self.name, is_cold=self._was_reset)
        self._is_first = False
        return self.side

    def _leave_side(self) -> None:
        side, self.side, self._is_first = self.side, None, False
        if side:
            side.record()
