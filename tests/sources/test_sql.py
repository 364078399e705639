import signal
import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import sqlalchemy

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.readings import concatenate
from sensorgraph.core.time import tick_of
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.sources.settings import SourceSettings
from sensorgraph.sources.sql import connection as sql_connection
from sensorgraph.sources.sql import source as sql
from sensorgraph.sources.urls import without_password
from tests.servers import MariaDb

START = datetime(2025, 3, 1, 22)
TIMES = [START + timedelta(minutes=7 * row) for row in range(600)]
WRITINGS = {
    "a space": str,
    "a T": datetime.isoformat,
    "both": lambda when: when.isoformat("T "[when.minute % 2]),
    "UTC": lambda when: f"{when.isoformat()}Z",
    "an offset": lambda when: (
        when.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-5))).isoformat()
    ),
    "seconds": lambda when: int(when.replace(tzinfo=UTC).timestamp()),
    "milliseconds": lambda when: when.replace(tzinfo=UTC).timestamp() * 1000,
}


@pytest.fixture
def table(tmp_path):
    """Adds records to a table, and returns a feed of it."""
    file = tmp_path / "a plant?.db"

    def table(columns, records, after=None, **settings):
        with closing(sqlite3.connect(file)) as database, database:
            database.execute(f'CREATE TABLE IF NOT EXISTS "line 1; --" ({columns})')
            marks = ", ".join("?" * len(columns.split(",")))
            database.executemany(f'INSERT INTO "line 1; --" VALUES ({marks})', records)
        given = {
            "url": f"sqlite:///{str(file).replace('?', '%3F')}",
            "table": "line 1; --",
            "wait": "1ms",
        } | settings
        return Feed(
            open_source(
                SourceSettings.parse(given), Client("", tmp_path / "spool", ReadSettings())
            ),
            after,
        )

    return table


def everything(feed):
    pages = list(feed.take())
    time.sleep(0.002)
    return concatenate(pages + list(feed.take()))


@pytest.mark.parametrize("writing", WRITINGS)
def test_each_way_of_writing_times_gives_each_row_once(table, writing, monkeypatch):
    monkeypatch.setattr(sql, "PAGE_CELLS", 100)
    records = [(WRITINGS[writing](when), row / 2) for row, when in enumerate(TIMES)]
    rows = everything(table("time, flow", records[::-1], after=tick_of(TIMES[40].isoformat())))
    assert rows.clock.tolist() == [tick_of(when.isoformat()) for when in TIMES[41:]]
    assert rows.values[:, 0].tolist() == [row / 2 for row in range(41, 600)]


def test_a_long_table_is_read_alike_however_it_is_paged(table, monkeypatch):
    monkeypatch.setattr(sql, "PAGE_CELLS", 300)
    columns = "id, ts, tag, host, value, quality"
    series = [("load", "a"), ("load", "b"), ("mode", "a")]
    records = [
        (3 * row + place, str(when), tag, host, row + place if tag == "load" else "Idle", 192)
        for row, when in enumerate(TIMES)
        for place, (tag, host) in enumerate(series)
    ]
    feed = table(columns, records)
    rows = everything(feed)
    assert rows.sensors == ("load{host=a}", "load{host=b}", "mode{host=a}") and len(rows) == 600
    assert not np.isnan(rows.values).any() and list(rows.states["mode{host=a}"]) == ["Idle"]

    table(columns, [(9999, "2025-04-01 00:00:00", "load", "b", 7, 0)])  # alone, and bad
    last = everything(feed)
    assert len(last) == 1 and "load{host=b}" in last.sensors and np.isnan(last.values).all()


def test_a_shared_table_gives_each_asset_its_own_rows(table):
    records = [(str(when), machine, machine * 10) for when in TIMES for machine in (1, 2)]
    feed = table("time, machine INTEGER, flow", records, where={"machine": "2"}, since="1h")
    rows = everything(feed)
    assert rows.sensors == ("flow",) and rows.values.tolist() == [[20]] * 9


def test_a_late_record_is_waited_for(table):
    feed = table(
        "time, tag, value",
        [(str(when), tag, 1) for when in TIMES[:9] for tag in "ab"][:-1],
        wait="5min",
    )
    assert len(concatenate(list(feed.take()))) == 8 and feed.is_holding
    table("time, tag, value", [(str(TIMES[8]), "b", 2)])
    assert list(feed.take()) == []
    feed.patience = 0  # the wait is over
    assert [rows.values.tolist() for rows in feed.take()] == [[[1, 2]]] and not feed.is_holding


def test_a_row_from_a_wrong_clock_holds_up_no_other(table):
    feed = table(
        "time, flow", [*((str(when), 1) for when in TIMES[:20]), ("2099-01-01 00:00:00", 1)]
    )
    assert len(everything(feed)) == 20 and feed.future_timestamp == "2099-01-01T00:00:00"
    table("time, flow", [(str(TIMES[20]), 2)])
    assert everything(feed).values.tolist() == [[2]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "cannot put in order"),
        ({"table": "other"}, "no table 'other'. It has 'line 1; --'"),
        ({"where": {"site": "a"}}, "no column 'site'"),
        ({"url": "sqlite:///none.db"}, "no such file"),
        ({"url": "http://127.0.0.1"}, "this is no source"),
        ({"secret": "UNSET"}, "UNSET is not set"),
    ],
)
def test_refusals(table, settings, message):
    with pytest.raises(SensorgraphError, match=message):
        list(table("time, flow", [("25.03.2025 10:00", 1)], **settings).take())


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@h/d",
        "postgresql://me@corp:hunter2@h",
        "mqtt://:hunter2@h",
        "mssql://h/d?PWD=hunter2",
    ],
)
def test_params_may_hold_no_secret(url):
    with pytest.raises(SensorgraphError, match="holds a secret") as refusal:
        SourceSettings.parse({"url": url})
    assert "hunter2" not in str(refusal.value)


def test_postgresql_is_only_read_and_keeps_its_zone(database, monkeypatch):
    with sqlalchemy.create_engine(database.url).begin() as connection:
        connection.exec_driver_sql(
            "CREATE USER reader SUPERUSER PASSWORD 'hunter2'; CREATE SCHEMA site; "
            "CREATE SEQUENCE counted;CREATE TABLE site.pump AS SELECT '2025-03-01 "
            "12:00+02'::timestamptz + n * interval '1 min' AS \"Zeit\", (n / 4.0)::numeric AS "
            "flow, mod(n, 2) = 0 AS running, 7 AS line FROM generate_series(0, 99) n;CREATE VIEW "
            "writing AS SELECT now() AS time, nextval('counted') AS n"
        )

    def feed(table, password="hunter2", **settings):
        monkeypatch.setenv("SECRET", password)
        url = f"postgresql://reader@127.0.0.1:{database.port}/postgres"
        given = SourceSettings(url=url, secret="SECRET", table=table, wait="1ms", **settings)
        return Feed(
            open_source(given, Client("", None, ReadSettings())), tick_of("2025-03-01T10:00:00Z")
        )

    rows = everything(feed("site.pump", where={"line": "7"}))
    assert rows.moment(rows.clock[0]) == "2025-03-01T10:01:00Z" and rows.values[:2].tolist() == [
        [0.25, 0],
        [0.5, 1],
    ]
    with pytest.raises(SensorgraphError, match="read-only transaction"):
        everything(feed("writing"))
    with pytest.raises(SensorgraphError, match="password authentication failed") as refusal:
        everything(feed("site.pump", "swordfish"))
    assert "swordfish" not in str(refusal.value) and not isinstance(refusal.value, TransientError)


def counts_of(feed):
    return sum((notice.counts for notice in feed.source.take_notices()), Counter())


@pytest.mark.parametrize(
    "odd",
    [
        ("not a time", "a", 1),
        ("2025-03-02 25:61:00", "a", 1),
        ("0000-00-00 00:00:00", "a", 1),
        ("", "a", 1),
        (None, "a", 1),
        (str(TIMES[25]), None, 1),
        (str(TIMES[25]), " ", 1),
    ],
)
def test_a_record_that_cannot_be_read_is_counted_once_and_stops_no_other(table, odd):
    def feed_with(records, after):
        feed = table("time, tag, value", records, after, read={"time": "time"})
        rows = everything(feed)
        list(feed.again(int(rows.clock[-2]), int(rows.clock[-1])))
        return rows, counts_of(feed)

    records = [(str(when), tag, 1) for when in TIMES[:40] for tag in "ab"]
    rows, counts = feed_with([*records[:60], odd], None)
    assert len(rows) == 30 and rows.sensors == ("a", "b") and counts == {"refused": 1}
    rows, counts = feed_with(records[60:], int(rows.clock[-1]))  # after a restart
    assert len(rows) == 10 and not counts


def test_the_good_quality_is_not_guessed_anew_from_an_outage(table, monkeypatch):
    monkeypatch.setattr(sql, "SAMPLE_RECORDS", 20)
    columns = "time, tag, value, quality"
    before = table(columns, [(str(when), tag, 1, 192) for when in TIMES[:10] for tag in "ab"])
    assert before.source.discover()["read"]["good_quality"] == []
    during = table(
        columns, [(str(when), tag, 0, 0) for when in TIMES[10:90] for tag in "ab"], before.after
    )
    assert np.isnan(everything(during).values[10:]).all()


def test_a_poll_of_text_times_does_not_read_the_old_records(table):
    feed = table(
        "time PRIMARY KEY, flow",
        [(str(START + timedelta(minutes=row)), 1) for row in range(20_000)],
    )
    everything(feed)
    steps = []

    def count_steps(connection, _):
        connection.set_progress_handler(lambda: steps.append(1), 100)

    sqlalchemy.event.listen(sqlalchemy.pool.Pool, "connect", count_steps)
    try:
        assert list(feed.take()) == [] and len(steps) < 20
    finally:
        sqlalchemy.event.remove(sqlalchemy.pool.Pool, "connect", count_steps)


@pytest.mark.parametrize(
    ("url", "user", "password"),
    [
        ("postgresql://me@corp:hunter2@host:5432/db", "me@corp", "hunter2"),
        ("postgresql://me@corp:hun/ter@2@host:5432/db", "me@corp", "hun/ter@2"),
        ("postgresql://me:123/hunter#?@host:5432/db", "me", "123/hunter#?"),
        ("postgresql://me:hunter%2F2@host:5432/db?sslmode=require", "me", "hunter/2"),
        ("postgresql://me:[hunter@host:5432/db", "me", "[hunter"),
        ("postgresql://me@host:5432/db?application_name=a@b", "me", None),
    ],
)
def test_a_password_is_found_whatever_it_or_the_user_holds(url, user, password):
    cleaned, found = without_password(url)
    parts = urlsplit(cleaned)
    assert (unquote(parts.username), parts.password, parts.hostname, parts.port) == (
        user,
        None,
        "host",
        5432,
    )
    assert found == password and "hun" not in cleaned and SourceSettings(url=cleaned)


def pump_in(url, *tables):
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        for name in tables:
            connection.exec_driver_sql(f"CREATE TABLE {name} (time timestamp, flow float)")
            connection.exec_driver_sql(
                f"INSERT INTO {name} VALUES (%s, 1)", [(when,) for when in TIMES[:20]]
            )
    return engine


def feed_of(url, table):
    return Feed(
        open_source(
            SourceSettings(url=url, table=table, wait="1ms"), Client("", None, ReadSettings())
        ),
        None,
    )


def test_a_locked_table_holds_up_no_other(postgres):
    engine = pump_in(postgres, "locked", "free")
    with engine.begin() as connection, ThreadPoolExecutor() as pool:
        connection.exec_driver_sql("LOCK TABLE locked")
        waiting = [
            pool.submit(everything, feed_of(postgres, "locked"))
            for _ in range(sql_connection.CONNECTIONS)
        ]
        time.sleep(0.3)
        assert len(pool.submit(everything, feed_of(postgres, "free")).result(20)) == 20
        assert all(isinstance(one.exception(20), TransientError) for one in waiting)
    assert len(everything(feed_of(postgres, "locked"))) == 20


@pytest.mark.slow
def test_mariadb_with_a_zero_date_and_frozen(monkeypatch):
    monkeypatch.setattr(sql_connection, "ANSWER_SECONDS", 2)
    with MariaDb() as server:
        with pump_in(server.url, "pump").begin() as connection:
            connection.exec_driver_sql("INSERT INTO pump VALUES ('0000-00-00 00:00:00', 1)")
        feed = feed_of(server.url, "pump")
        assert len(everything(feed)) == 20
        server.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(TransientError, match="does not answer"):
                everything(feed)
        finally:
            server.process.send_signal(signal.SIGCONT)
        assert len(concatenate(list(feed.again(feed.after - 8 * 60_000_000, feed.after)))) == 2
        assert counts_of(feed) == {"refused": 1}


def test_a_column_that_is_added_is_read_from_the_next_recheck(table, tmp_path):
    feed = table("time, flow", [(str(when), 1) for when in TIMES[:20]])
    everything(feed)
    with closing(sqlite3.connect(tmp_path / "a plant?.db")) as database:
        database.execute('ALTER TABLE "line 1; --" ADD COLUMN oil DEFAULT 55')
    assert concatenate(list(feed.again(feed.after - 1, feed.after))).sensors == ("flow", "oil")
