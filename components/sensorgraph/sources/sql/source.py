"""Read a table or view, wide or long, in any database that SQLAlchemy speaks to.

Its rows are read as a file's are.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import polars as pl
import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.time import DAY, microseconds, tick_of
from sensorgraph.core.types import Json
from sensorgraph.reading.cells.python_values import series_of
from sensorgraph.reading.cells.quality import good_codes
from sensorgraph.reading.formats.files import naming
from sensorgraph.reading.formats.opening import open_frame
from sensorgraph.reading.layout.columns import Columns, assign_columns
from sensorgraph.reading.layout.table import interpret_part
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import Sheet
from sensorgraph.reading.wrong_dates import is_future_timestamp
from sensorgraph.sources.contract import Client, Page, Source
from sensorgraph.sources.settings import SourceSettings
from sensorgraph.sources.sql.clock import SqlClock
from sensorgraph.sources.sql.connection import ask
from sensorgraph.sources.sql.records import (
    MOST_UNREADABLE,
    Record,
    kind_of_time,
    unreadable,
    with_usual_times,
)

Query = sql.Select[*tuple[Any, ...]]

PAGE_CELLS = 2_000_000
SAMPLE_RECORDS = 5_000
MOST_KEYS = 1_000
REMEMBERED_RECORDS = 10_000  # that were refused, so that each is counted once
# A time up to the first is a clock's zero, in a table that goes on past the second.
ZERO_DATE, REAL_DATE = tick_of("1971-01-01"), tick_of("1980-01-01")


class Table:
    """A table's layout, as its newest records showed it.

    A page may be one record, which shows nothing.
    """

    def __init__(self, query: Query, columns: Columns, sample: Readings, clock: SqlClock) -> None:
        self.query, self.columns, self.clock = query, columns, clock
        self.notes = sample.notes
        self.newest = int(sample.clock[~is_future_timestamp(sample)].max(initial=0))
        self.earliest = ZERO_DATE if self.newest > REAL_DATE else None


class Sql(Source):
    def __init__(self, settings: SourceSettings, client: Client) -> None:
        super().__init__(settings, client)
        own = settings.read.model_dump(exclude_unset=True)
        self.reading = ReadSettings.parse(client.reading.plant_settings() | own, "source.read")
        self.table: Table | None = None
        self.memory: Json = (
            read_json(client.memory) if client.memory and client.memory.exists() else {}
        )

    def discover(self) -> Json:
        name = self.settings.table or ask(self, self._only_table)
        if (table := ask(self, partial(self._examine, name=name))) is None:
            return {"table": name}
        columns = table.columns
        read: Json = {
            "time": table.clock.name,
            "layout": table.notes["layout"],
            "on_change": table.notes["on_change"],
        }
        if columns.names:
            named = {"sensor_column": columns.names, "value_column": columns.values}
            read |= {setting: names if names[1:] else names[0] for setting, names in named.items()}
        if columns.quality:  # the codes that are good cannot be told from an outage's records
            read["good_quality"] = columns.good_quality
        in_use = [*self.reading.ignore, *columns.own_qualities.values()]
        if ignored := [
            *self.reading.ignore,
            *(name for name in columns.left_out if name not in in_use),
        ]:
            read["ignore"] = ignored
        return {"table": name, "read": self.settings.read.model_dump(exclude_unset=True) | read}

    def values_of(self, column: str) -> list[Any]:
        """List the values that a column has, such as the machines of a fleet's table."""

        def distinct(connection: sql.Connection) -> list[Any]:
            name = self.settings.table or self._only_table(connection)
            names, query = self._select(connection, name)
            if column not in names:
                raise self.refusal(
                    f"{name} has no column {column!r}. Use one of {listed(names, 20)}."
                )
            return list(
                connection.scalars(
                    query.with_only_columns(sql.column(column)).distinct().limit(MOST_KEYS + 1)
                )
            )

        if not 0 < len(values := ask(self, distinct)) <= MOST_KEYS or not all(
            isinstance(v, int | str) for v in values
        ):
            raise self.refusal(
                f"{column} must name a machine in every record, and no more than {MOST_KEYS:,} "
                "in all."
            )
        return values

    def fetch(self, after: int | None, until: int | None = None) -> Page:
        if not self.settings.table:
            raise self.refusal("name the table in `source.table`.")
        return ask(self, partial(self._fetch, after=after, until=until))

    def close(self) -> None:
        self.table = None

    def _fetch(self, connection: sql.Connection, after: int | None, until: int | None) -> Page:
        if until is not None and self.table and self._has_other_columns(connection, self.table):
            self.table = None
        self.table = table = self.table or self._examine(connection, self.settings.table or "")
        if table is None:
            return Page()
        if until is not None:
            self._count_undated(connection, table)
        if after is None:
            after = (
                table.newest - microseconds(self.settings.since)
                if self.settings.since
                else table.earliest
            )
        query = table.query if after is None else table.query.where(table.clock.after(after))
        limit = max(PAGE_CELLS // len(query.selected_columns), 2)
        while (
            page := self._page(connection, table, query, after, limit)
        ).more and page.rows is None:
            limit *= 2
        return page

    def _has_other_columns(self, connection: sql.Connection, table: Table) -> bool:
        return (
            self._select(connection, self.settings.table or "")[0]
            != table.query.selected_columns.keys()
        )

    def _page(
        self, connection: sql.Connection, table: Table, query: Query, after: int | None, limit: int
    ) -> Page:
        clock = table.clock
        result = connection.execute(
            query.where(clock.column.is_not(None)).order_by(clock.column).limit(limit)
        )
        names, records = list(result.keys()), list[Record](result.all())
        more, place = len(records) == limit, names.index(clock.name)
        if more:  # the limit may have cut the last moment's records in two
            last = clock.moment_of(records[-1][place])
            records = [record for record in records if clock.moment_of(record[place]) != last]
        if (rows := self._read(table, names, records)) is None:
            return Page(None, more)
        rows = rows if after is None else rows.take(rows.clock > after)
        return Page(rows if len(rows) else None, more)

    def _read(
        self, table: Table, names: Sequence[str], records: Sequence[Record]
    ) -> Readings | None:
        """Read some records, without those that cannot be. Those are counted, and told."""
        # No page may guess these.
        reading = self.reading.but(
            on_change=bool(self.reading.on_change), time_unit=table.clock.unit
        )

        def read(records: Sequence[Record]) -> Readings:
            return in_time_order(
                interpret_part(open_frame(_frame(names, records)), reading, table.columns)
            )

        causes = _malformed(records, names, table.clock, table.columns)
        self._refuse([records[place] for place in causes], next(iter(causes.values()), ""))
        records = [record for place, record in enumerate(records) if place not in causes]
        try:
            return read(records) if records else None
        except (SensorgraphError, OverflowError):
            causes = dict(islice(unreadable(records, read), MOST_UNREADABLE + 1))
        with naming(self.url):
            if not causes or len(causes) > MOST_UNREADABLE:
                return read(records)
            self._refuse([records[place] for place in causes], next(iter(causes.values())))
            records = [record for place, record in enumerate(records) if place not in causes]
            return read(records) if records else None

    def _refuse(self, records: Sequence[Record], cause: str) -> None:
        known = self.memory.get("refused", [])
        names = {hashlib.sha256(repr(tuple(one)).encode()).hexdigest()[:12]: one for one in records}
        if new := sorted(names.keys() - known):
            example = self.quoted(tuple(names[new[0]]))
            self.notice(
                "unreadable", f"records such as {example} are left out ({cause}).", refused=len(new)
            )
            self._remember(refused=[*known, *new][-REMEMBERED_RECORDS:])

    def _count_undated(self, connection: sql.Connection, table: Table) -> None:
        """Count the records without a time, or with a clock's zero. No page ever holds one."""
        column = table.clock.column
        conditions = [
            column.is_(None),
            *([table.clock.before(table.earliest - DAY)] if table.earliest else []),
        ]
        queries = (table.query.with_only_columns(sql.func.count()).where(one) for one in conditions)
        undated = sum(connection.scalar(query) or 0 for query in queries)
        before = self.memory.get("undated", 0)
        if undated > before:
            self.notice(
                "undated",
                "records without a time, or with a zero, are left out.",
                refused=undated - before,
            )
        self._remember(undated=undated)

    def _remember(self, **facts: object) -> None:
        if self.client.memory and self.memory != self.memory | facts:
            write_json(self.client.memory, self.memory | facts)
        self.memory |= facts

    def _examine(self, connection: sql.Connection, name: str) -> Table | None:
        """Work out a table's layout, or return None while it has no rows."""
        names, query = self._select(connection, name)
        if not (first := connection.execute(query.limit(SAMPLE_RECORDS)).all()):
            return None
        with naming(f"{self.url}, table {name}"):
            time = assign_columns(open_frame(_frame(names, first)), self.reading).time
            written = dict(zip(open_frame(_frame(names, first[:1])).names, names))
            if len(time) != 1:
                raise SensorgraphError(
                    f"one of {listed(names)} must hold the time. Name it in `read.time`."
                )
            column: sql.ColumnClause[Any] = sql.column(written[time[0]])
            dated, place = query.where(column.is_not(None)), names.index(column.name)
            last = connection.execute(dated.order_by(column.desc()).limit(SAMPLE_RECORDS)).all()[
                ::-1
            ]
            if not (newest := with_usual_times(last, place)):
                return None
            columns = assign_columns(
                open_frame(_frame(names, newest)), self.reading.but(time=time[0])
            )
            if columns.quality and columns.good_quality is None:
                columns.good_quality = self._good_quality(
                    open_frame(_frame(names, [*first, *newest])), columns.quality
                )
            sample, example = self._sample(names, newest, columns, place)
            clock = SqlClock.of(column.name, example, sample)
        return Table(query, columns, sample, clock)

    def _sample(
        self, names: Sequence[str], records: Sequence[Record], columns: Columns, place: int
    ) -> tuple[Readings, Any]:
        """Read the newest records, but for a few that cannot be.

        Also returns one of their times, as it is stored.
        """

        def read(records: Sequence[Record]) -> Readings:
            return in_time_order(
                interpret_part(open_frame(_frame(names, records)), self.reading, replace(columns))
            )

        left_out = dict(islice(unreadable(records, read), MOST_UNREADABLE + 1))
        if len(left_out) <= min(MOST_UNREADABLE, len(records) // 2):
            records = [record for number, record in enumerate(records) if number not in left_out]
        return read(records), records[-1][place]

    def _good_quality(self, sheet: Sheet, quality: str) -> list[str]:
        """Decide once which codes are good.

        In the records of an outage, a bad one is the most usual.
        """
        if (key := f"good codes of {self.settings.table}.{quality}") not in self.memory:
            self._remember(**{key: good_codes(pl.concat(sheet.blocks(()))[quality])})
        return list(self.memory[key])

    def _select(self, connection: sql.Connection, name: str) -> tuple[list[str], Query]:
        inspector = sql.inspect(connection)
        schema, _, own = ("", "", name) if inspector.has_table(name) else name.rpartition(".")
        if not inspector.has_table(own, schema or None):
            raise self.refusal(
                f"there is no table {name!r}. It has {listed(_tables(connection), 20) or 'none'}."
            )
        names = [column["name"] for column in inspector.get_columns(own, schema or None)]
        if unknown := [column for column in self.settings.where if column not in names]:
            raise self.refusal(
                f"{name} has no column {listed(unknown)}. Use one of {listed(names, 20)}."
            )
        table = sql.table(own, schema=schema or None)
        chosen = (sql.column(column) == value for column, value in self.settings.where.items())
        names = [column for column in names if column not in self.settings.where]
        return names, sql.select(*map(sql.column, names)).select_from(table).where(*chosen)

    def _only_table(self, connection: sql.Connection) -> str:
        if len(tables := _tables(connection)) != 1:
            raise self.refusal(f"pass --table. It has {listed(tables, 20) or 'none'}.")
        return tables[0]


def _malformed(
    records: Sequence[Record], names: Sequence[str], clock: SqlClock, columns: Columns
) -> dict[int, str]:
    """Find the records without a readable time or a tag, by place.

    Halving would be slow where they are many.
    """
    time, kind = names.index(clock.name), kind_of_time(clock.example)
    tag = names.index(columns.names[0]) if columns.names and columns.names[0] in names else None
    causes = {}
    for place, record in enumerate(records):
        if kind and kind_of_time(record[time]) != kind:
            causes[place] = "its time cannot be read"
        elif tag is not None and len(columns.names) == 1 and record[tag] in (None, ""):
            causes[place] = "it names no sensor"
    return causes


def _tables(connection: sql.Connection) -> list[str]:
    inspector = sql.inspect(connection)
    return sorted([*inspector.get_table_names(), *inspector.get_view_names()])


def _frame(names: Sequence[str], records: Sequence[Sequence[Any]]) -> pl.DataFrame:
    return pl.DataFrame([series_of(name, cells) for name, cells in zip(names, zip(*records))])


SOURCE = Sql
