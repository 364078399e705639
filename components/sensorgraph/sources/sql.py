"""Read a table or view, wide or long, in any database that SQLAlchemy speaks to. Its rows are read as a file's are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import polars as pl
import sqlalchemy as sql
from sqlalchemy import exc

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.time import microseconds
from sensorgraph.core.types import Json
from sensorgraph.history.future_timestamps import is_future_timestamp
from sensorgraph.reading.cells.python_values import series_of
from sensorgraph.reading.formats.files import naming
from sensorgraph.reading.formats.opening import open_frame
from sensorgraph.reading.layout.columns import Columns, assign_columns
from sensorgraph.reading.layout.table import interpret_part
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.contract import ANSWER_SECONDS, CONNECT_SECONDS, Client, Page, Source
from sensorgraph.sources.settings import SourceSettings
from sensorgraph.sources.sql_clock import SqlClock

Query = sql.Select[*tuple[Any, ...]]

PAGE_CELLS = 2_000_000
SAMPLE_RECORDS = 5_000
CONNECTIONS = 4  # to one database, for all its assets
REFUSED = ("password", "permission denied", "does not exist", "no such", "not a database", "denied")
# So that a cable that is pulled ends in an error, and not in a wait for ever.
POSTGRES = {"connect_timeout": CONNECT_SECONDS, "keepalives_idle": 30, "tcp_user_timeout": ANSWER_SECONDS * 1000}


@cache
def _engine(url: sql.URL) -> sql.Engine:
    if url.get_backend_name() == "sqlite":
        read_only = url.set(database=f"file:{quote(url.database or '')}", query={"mode": "ro", "uri": "true"})
        return sql.create_engine(read_only, poolclass=sql.NullPool)
    pool: Json = {"pool_size": CONNECTIONS, "max_overflow": 0, "pool_pre_ping": True}
    if url.get_backend_name() != "postgresql":
        return sql.create_engine(url, **pool)
    url = url.set(drivername="postgresql+psycopg2") if url.drivername == "postgresql" else url
    options = POSTGRES if "psycopg" in url.drivername else {}
    return sql.create_engine(url, connect_args=options, execution_options={"postgresql_readonly": True}, **pool)


class Table:
    """A table's layout, as its newest records showed it. A page may be one record, which shows nothing."""

    def __init__(self, query: Query, columns: Columns, sample: Readings, clock: SqlClock) -> None:
        self.query, self.columns, self.clock = query, columns, clock
        self.notes, self.newest = sample.notes, int(sample.clock[~is_future_timestamp(sample)].max(initial=0))


class Sql(Source):
    def __init__(self, settings: SourceSettings, client: Client) -> None:
        super().__init__(settings, client)
        own = settings.read.model_dump(exclude_unset=True)
        self.reading = ReadSettings.parse(client.reading.plant_settings() | own, "source.read")
        self.table: Table | None = None

    def discover(self) -> Json:
        with self._connection() as connection:
            name = self.settings.table or self._only_table(connection)
            if (table := self._examine(connection, name)) is None:
                return {"table": name}
        columns = table.columns
        read: Json = {"time": table.clock.name, "layout": table.notes["layout"], "on_change": table.notes["on_change"]}
        if columns.names:
            named = {"sensor_column": columns.names, "value_column": columns.values}
            read |= {setting: names if names[1:] else names[0] for setting, names in named.items()}
        if ignored := [*self.reading.ignore, *(name for name in columns.left_out if name not in self.reading.ignore)]:
            read["ignore"] = ignored
        return {"table": name, "read": self.settings.read.model_dump(exclude_unset=True) | read}

    def fetch(self, after: int | None) -> Page:
        if not self.settings.table:
            raise self.refusal("name the table in `source.table`.")
        with self._connection() as connection:
            self.table = self.table or self._examine(connection, self.settings.table)
            if self.table is None:
                return Page()
            if after is None and self.settings.since:
                after = self.table.newest - microseconds(self.settings.since)
            limit = max(PAGE_CELLS // len(self.table.query.selected_columns), 2)
            while (page := self._page(connection, self.table, after, limit)).more and page.rows is None:
                limit *= 2
            return page

    def close(self) -> None:
        self.table = None

    def _page(self, connection: sql.Connection, table: Table, after: int | None, limit: int) -> Page:
        clock = table.clock
        query = table.query if after is None else table.query.where(clock.after(after))
        result = connection.execute(query.order_by(clock.column).limit(limit))
        names, records = list(result.keys()), result.all()
        more = len(records) == limit
        if more:  # the limit may have cut the last moment's records in two
            place = names.index(clock.name)
            last = clock.moment_of(records[-1][place])
            records = [record for record in records if clock.moment_of(record[place]) != last]
        if not records:
            return Page(None, more)
        reading = self.reading.but(on_change=bool(self.reading.on_change))  # no page may guess it
        with naming(self.url):
            rows = in_time_order(interpret_part(open_frame(_frame(names, records)), reading, table.columns))
        rows = rows if after is None else rows.take(rows.clock > after)
        return Page(rows if len(rows) else None, more)

    def _examine(self, connection: sql.Connection, name: str) -> Table | None:
        """Work out a table's layout, or return None while it has no rows."""
        names, query = self._select(connection, name)
        if not (first := connection.execute(query.limit(SAMPLE_RECORDS)).all()):
            return None
        with naming(f"{self.url}, table {name}"):
            time = assign_columns(open_frame(_frame(names, first)), self.reading).time
            written = dict(zip(open_frame(_frame(names, first[:1])).names, names))
            if len(time) != 1:
                raise SensorgraphError(f"one of {listed(names)} must hold the time. Name it in `read.time`.")
            column: sql.ColumnClause[Any] = sql.column(written[time[0]])
            query = query.where(column.is_not(None))
            newest = connection.execute(query.order_by(column.desc()).limit(SAMPLE_RECORDS)).all()[::-1]
            if not newest:
                return None
            sheet = open_frame(_frame(names, newest))
            columns = assign_columns(sheet, self.reading.but(time=time[0]))
            sample = in_time_order(interpret_part(sheet, self.reading, columns))
            clock = SqlClock.of(column.name, newest[-1][names.index(column.name)], sample)
        return Table(query, columns, sample, clock)

    def _select(self, connection: sql.Connection, name: str) -> tuple[list[str], Query]:
        inspector = sql.inspect(connection)
        schema, _, own = ("", "", name) if inspector.has_table(name) else name.rpartition(".")
        if not inspector.has_table(own, schema or None):
            raise self.refusal(f"there is no table {name!r}. It has {listed(_tables(connection), 20) or 'none'}.")
        names = [column["name"] for column in inspector.get_columns(own, schema or None)]
        if unknown := [column for column in self.settings.where if column not in names]:
            raise self.refusal(f"{name} has no column {listed(unknown)}. Use one of {listed(names, 20)}.")
        table = sql.table(own, schema=schema or None)
        chosen = (sql.column(column) == value for column, value in self.settings.where.items())
        names = [column for column in names if column not in self.settings.where]
        return names, sql.select(*map(sql.column, names)).select_from(table).where(*chosen)

    def _only_table(self, connection: sql.Connection) -> str:
        if len(tables := _tables(connection)) != 1:
            raise self.refusal(f"pass --table. It has {listed(tables, 20) or 'none'}.")
        return tables[0]

    @contextmanager
    def _connection(self) -> Iterator[sql.Connection]:
        secret = self.secret
        try:
            url = sql.make_url(self.url)
            engine = _engine(url if secret is None else url.set(password=secret))
        except ImportError as error:
            extra = "`sensorgraph[postgres]`" if "psycopg2" in str(error) else error.name
            raise self.refusal(f"its driver is missing. Install {extra}.") from None
        except (exc.ArgumentError, ValueError):
            known = "a SQLAlchemy URL whose dialect is installed, prometheus+http://, mqtt:// or opc.tcp://"
            raise self.refusal(f"this is no source. Give {known}.") from None
        if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
            raise self.absence("there is no such file")
        try:
            with engine.connect() as connection:
                yield connection
        except exc.TimeoutError:
            raise self.absence("all its connections are busy") from None
        except exc.DBAPIError as error:
            cause = self.quoted(error.orig)
            is_away = isinstance(error, exc.OperationalError | exc.InterfaceError)
            if is_away and not any(word in cause for word in REFUSED):
                raise self.absence(cause) from None
            raise self.refusal(f"it refused ({cause}). Check the URL, the secret and the user's rights.") from None


def _tables(connection: sql.Connection) -> list[str]:
    inspector = sql.inspect(connection)
    return sorted([*inspector.get_table_names(), *inspector.get_view_names()])


def _frame(names: Sequence[str], records: Sequence[Sequence[Any]]) -> pl.DataFrame:
    return pl.DataFrame([series_of(name, cells) for name, cells in zip(names, zip(*records))])


SOURCE = Sql
