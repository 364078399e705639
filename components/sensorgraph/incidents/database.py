"""Connect to the ledger's database, SQLite or PostgreSQL, in transactions that take turns."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sql
from sqlalchemy.exc import ArgumentError, DBAPIError

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.storage import set_database_aside
from sensorgraph.incidents.tables import create_or_migrate
from sensorgraph.workspace.paths import PRIVATE

URL = "SENSORGRAPH_LEDGER"  # it may hold a password, so it is not in params.yaml
WAIT_SECONDS = 60  # for another writer
CONNECT_SECONDS = 10
POSTGRES_LOCK = 0x5E5074  # any number that nothing else locks


def url_of(root: Path) -> sql.URL:
    if given := os.environ.get(URL):
        try:
            url = sql.make_url(given)
        except (ArgumentError, ValueError):
            url = None
        if url is None or url.get_backend_name() not in ("sqlite", "postgresql"):
            raise SensorgraphError(
                f"{URL} is not understood. Write it as postgresql://USER@HOST/DATABASE."
            )
        return url.set(drivername="postgresql+psycopg2") if url.drivername == "postgresql" else url
    (root / PRIVATE).mkdir(exist_ok=True)
    return sql.URL.create("sqlite", database=str(root / PRIVATE / "ledger.db"))


class Database:
    def __init__(self, url: sql.URL) -> None:
        self.location = url.set(query={}).render_as_string()
        self.is_sqlite = url.get_backend_name() == "sqlite"
        options = (
            {"timeout": WAIT_SECONDS} if self.is_sqlite else {"connect_timeout": CONNECT_SECONDS}
        )
        # No connection outlives its transaction, unless the database lives in it.
        pool = sql.NullPool if url.database else sql.StaticPool
        try:
            self.engine = sql.create_engine(url, connect_args=options, poolclass=pool)
        except (ImportError, ArgumentError):
            raise SensorgraphError(
                f"{self.location}: its driver is missing. Install `sensorgraph[postgres]`."
            ) from None
        self.is_checked = False

    @contextmanager
    def transaction(self) -> Iterator[sql.Connection]:
        """Open a transaction: one at a time among all processes, as a writer decides by what it has
        just read.
        """
        try:
            with self.engine.begin() as connection:
                if self.is_sqlite:
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                else:
                    connection.execute(sql.select(sql.func.pg_advisory_xact_lock(POSTGRES_LOCK)))
                if not self.is_checked:
                    create_or_migrate(connection, self.location)
                yield connection
            self.is_checked = True
        except DBAPIError as error:
            cause = str(error.orig).strip().splitlines()[0]
            if re.search(
                r"locked|refused|timeout|closed the connection|starting up|shutting down", cause
            ):
                raise TransientError(
                    f"{self.location}: the ledger does not answer ({cause}). Try again."
                ) from None
            if self._starts_anew(cause):
                raise TransientError(
                    f"{self.location}: the ledger was emptied or damaged ({cause}), and is made "
                    "anew. Try again."
                ) from None
            raise SensorgraphError(
                f"{self.location}: the ledger cannot be used: {cause}. Check or restore it."
            ) from None

    def _starts_anew(self, cause: str) -> bool:
        """Have the next transaction make new tables if the old ones are gone.

        A damaged file is kept beside them.
        """
        was_checked, self.is_checked = self.is_checked, False
        file = Path(self.engine.url.database or "")
        # a URL may name another file by mistake
        is_ours = self.is_sqlite and file.parent.name == PRIVATE
        if is_ours and re.search(r"malformed|not a database", cause):
            set_database_aside(file, file.with_suffix(f".damaged-{time.time():.0f}"))
            return True
        return was_checked and bool(re.search(r"no such table|relation .* does not exist", cause))
