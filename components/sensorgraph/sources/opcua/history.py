"""Read the past values of an OPC UA variable."""

from datetime import UTC, timedelta
from typing import Any

from asyncua import ua

from sensorgraph.core.time import EPOCH, tick_of

EARLIEST = tick_of("1971-01-01")
# A server need not keep both times of a value, and then refuses to be asked for both.
TIMESTAMPS = (
    ua.TimestampsToReturn.Both,
    ua.TimestampsToReturn.Source,
    ua.TimestampsToReturn.Server,
)
UNSUPPORTED_TIMESTAMP = (
    "BadTimestampNotSupported",
    "BadTimestampsToReturnInvalid",
    "BadInvalidTimestampArgument",
)


class History:
    def __init__(self, server: Any) -> None:
        self.server, self.timestamps = server, list(TIMESTAMPS)

    def read(self, node: Any, start: int, end: int, most: int = 0) -> list[Any]:
        """Return a node's values from `start` to `end`, which may run backwards.

        `most` is 0 for all of them.
        """
        while True:
            try:
                return self._read(node, start, end, most)
            except ua.UaStatusCodeError as error:
                if type(error).__name__ not in UNSUPPORTED_TIMESTAMP or not self.timestamps[1:]:
                    raise
                del self.timestamps[0]

    def last_before(self, node: Any, time: int) -> list[Any]:
        """Return the value that stood at a time, if the history has it.

        Not every server gives a period's bounds.
        """
        return self.read(node, time, EARLIEST, 1)

    def _read(self, node: Any, start: int, end: int, most: int) -> list[Any]:
        first, last = (
            (EPOCH + timedelta(microseconds=tick)).replace(tzinfo=UTC) for tick in (start, end)
        )
        details = ua.ReadRawModifiedDetails(
            IsReadModified=False,
            StartTime=first,
            EndTime=last,
            NumValuesPerNode=most,
            ReturnBounds=False,
        )
        values, rest = list[Any](), None
        while True:
            result = self._ask(node, details, rest)
            result.StatusCode.check()
            values += getattr(result.HistoryData, "DataValues", None) or []
            if not result.ContinuationPoint or result.ContinuationPoint == rest:
                return values
            rest = result.ContinuationPoint
            if most and values:  # a server has only a few continuation points
                self._ask(node, details, rest, releases=True)
                return values

    def _ask(self, node: Any, details: Any, rest: bytes | None, releases: bool = False) -> Any:
        question = ua.HistoryReadParameters(
            HistoryReadDetails=details,
            TimestampsToReturn=self.timestamps[0],
            ReleaseContinuationPoints=releases,
            NodesToRead=[ua.HistoryReadValueId(NodeId=node, IndexRange="", ContinuationPoint=rest)],
        )
        return self.server.tloop.post(self.server.aio_obj.uaclient.history_read(question))[0]
