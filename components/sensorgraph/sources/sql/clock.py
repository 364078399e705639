"""Ask a database for the rows after some time, in its own way of writing times, so that its index
is used.
"""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY, EPOCH, HOUR
from sensorgraph.reading.cells.times import EXCEL_1970, SCALES

ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d[\d:.]*(?P<offset>Z|[-+][\d:]+)?)?")
NO_OFFSET = re.compile(r"Z|[-+][0:]+")


@dataclass(frozen=True)
class SqlClock:
    """Writes conditions on a table's time column.

    Its condition may let a few older rows through, and never holds a newer one back.
    """

    name: str
    example: Any  # one of the column's values
    unit: str | None  # of a number
    zone: str | None  # of times that are written without one

    @classmethod
    def of(cls, name: str, example: Any, sample: Readings) -> "SqlClock":
        unit = sample.notes.get("time_unit")
        sorts = isinstance(example, date) or (
            ISO.fullmatch(example) if isinstance(example, str) else unit
        )
        if not sorts or sample.notes.get("clock") == "elapsed":
            raise SensorgraphError(
                f"{name!r} holds times such as {example!r}, which the database cannot put in "
                "order. Read from a view that gives timestamps, ISO 8601 text or seconds since "
                "1970."
            )
        return cls(name, example, unit, sample.notes.get("timezone"))

    @property
    def column(self) -> sql.ColumnClause[Any]:
        return sql.column(self.name)

    def moment_of(self, value: Any) -> Any:
        """Return the part of a time by which pages are cut.

        Records that share it stay in one page. Text is in order only by its date, as T and space
        may be mixed.
        """
        return value[:10] if isinstance(value, str) else value

    def after(self, tick: int) -> sql.ColumnElement[bool]:
        when = EPOCH + timedelta(microseconds=tick)
        if self.zone:  # an hour early, for the one that daylight saving repeats
            when = (
                (when - timedelta(hours=1))
                .replace(tzinfo=UTC)
                .astimezone(ZoneInfo(self.zone))
                .replace(tzinfo=None)
            )
        if isinstance(self.example, datetime):
            return self.column > (when.replace(tzinfo=UTC) if self.example.tzinfo else when)
        if isinstance(self.example, date):
            return self.column >= when.date()
        if isinstance(self.example, str):
            return self._text_from(when)
        if self.unit == "excel":
            return self.column >= (when - EPOCH) / timedelta(days=1) + EXCEL_1970 - HOUR / DAY
        assert self.unit is not None
        return self.column >= int(tick // SCALES[self.unit])

    def before(self, tick: int) -> sql.ColumnElement[bool]:
        """Match the times that are a day or more before a tick, and some that are nearer."""
        if isinstance(self.example, str):
            return self.column < f"{EPOCH + timedelta(microseconds=tick):%Y-%m-%d}"
        return ~self.after(tick)

    def _text_from(self, when: datetime) -> sql.ColumnElement[bool]:
        match = ISO.fullmatch(self.example)
        assert match is not None
        if len(self.example) == len("2025-01-01") or not NO_OFFSET.fullmatch(
            match["offset"] or "Z"
        ):
            return self.column >= f"{when - timedelta(days=1):%Y-%m-%d}"
        day, minute = f"{when:%Y-%m-%d}", f"{when:%H:%M}"
        # The first part stands alone, so that the index gives a range.
        return (self.column >= f"{day} {minute}") & (
            (self.column < f"{day}T") | (self.column >= f"{day}T{minute}")
        )
