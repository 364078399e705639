"""Connect to a database for reading, so that no query can hang for good or hold the others up."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

import sqlalchemy as sql
from sqlalchemy import exc

from sensorgraph.core.deadline import within_deadline
from sensorgraph.core.types import Json
from sensorgraph.sources.contract import ANSWER_SECONDS, CONNECT_SECONDS, Source

T = TypeVar("T")

CONNECTIONS = 4  # to one database, for all its assets
# that a query waits for a locked table. It holds one of those connections meanwhile
LOCK_SECONDS = 1
REFUSED = ("password", "permission denied", "does not exist", "no such", "not a database", "denied")
MYSQL = ("mysql", "mariadb")

_engines: dict[sql.URL, sql.Engine] = {}


def ask(source: Source, question: Callable[[sql.Connection], T]) -> T:
    """Return what `question` finds in a source's database, within a deadline."""
    url = _url_of(source)

    def connected() -> T:
        with _engines[url].connect() as connection:
            _limit_waits(connection)
            return question(connection)

    try:
        _engines[url] = _engines.get(url) or _engine(url)
        return within_deadline(ANSWER_SECONDS, connected)
    except ImportError as error:
        extra = "`sensorgraph[postgres]`" if "psycopg2" in str(error) else error.name
        raise source.refusal(f"its driver is missing. Install {extra}.") from None
    except exc.ArgumentError:
        raise _no_source(source) from None
    except TimeoutError:
        _engines[url].dispose(close=False)  # the next question gets a new connection
        raise source.absence(f"no answer in {ANSWER_SECONDS} s") from None
    except exc.TimeoutError:
        raise source.absence("all its connections are busy") from None
    except exc.DBAPIError as error:
        cause = source.quoted(error.orig)
        is_away = isinstance(error, exc.OperationalError | exc.InterfaceError)
        if is_away and not any(word in cause for word in REFUSED):
            raise source.absence(cause) from None
        raise source.refusal(
            f"it refused ({cause}). Check the URL, the secret and the user's rights."
        ) from None


def _url_of(source: Source) -> sql.URL:
    secret = source.secret
    try:
        url = sql.make_url(source.url)
    except (exc.ArgumentError, ValueError):
        raise _no_source(source) from None
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").is_file():
        raise source.absence("there is no such file")
    return url if secret is None else url.set(password=secret)


def _no_source(source: Source) -> Exception:
    known = "a SQLAlchemy URL whose dialect is installed, prometheus+http://, mqtt:// or opc.tcp://"
    return source.refusal(f"this is no source. Give {known}.")


def _engine(url: sql.URL) -> sql.Engine:
    backend = url.get_backend_name()
    if backend == "sqlite":
        read_only = url.set(
            database=f"file:{quote(url.database or '')}", query={"mode": "ro", "uri": "true"}
        )
        return sql.create_engine(read_only, poolclass=sql.NullPool)
    url = url.set(drivername="postgresql+psycopg2") if url.drivername == "postgresql" else url
    options: Json = {"pool_size": CONNECTIONS, "max_overflow": 0, "pool_pre_ping": True}
    if backend == "postgresql":
        options["execution_options"] = {"postgresql_readonly": True}
    # With these, a question that was given up ends too.
    limits: Json = {"connect_timeout": CONNECT_SECONDS}
    if "psycopg" in url.get_driver_name():
        options["connect_args"] = limits | {
            "keepalives_idle": 30,
            "tcp_user_timeout": ANSWER_SECONDS * 1000,
        }
    elif url.get_driver_name() in ("pymysql", "mysqldb"):
        options["connect_args"] = limits | {
            "read_timeout": ANSWER_SECONDS,
            "write_timeout": ANSWER_SECONDS,
        }
    return sql.create_engine(url, **options)


def _limit_waits(connection: sql.Connection) -> None:
    # for the transaction alone, as a pooler may share the session
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(
            f"SELECT set_config('lock_timeout', '{LOCK_SECONDS}s', true),"
            f" set_config('statement_timeout', '{ANSWER_SECONDS}s', true)"
        )
    elif connection.dialect.name in MYSQL:
        connection.exec_driver_sql(f"SET SESSION lock_wait_timeout = {LOCK_SECONDS}")
