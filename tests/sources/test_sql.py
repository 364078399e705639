import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
import sqlalchemy

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.readings import concatenate
from sensorgraph.core.time import tick_of
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources import sql
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.sources.settings import SourceSettings

START = datetime(2025, 3, 1, 22)
TIMES = [START + timedelta(minutes=7 * row) for row in range(600)]
WRITINGS = {
    "a space": str,
    "a T": datetime.isoformat,
    "both": lambda when: when.isoformat("T "[when.minute % 2]),
    "UTC": lambda when: f"{when.isoformat()}Z",
    "an offset": lambda when: when.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=-5))).isoformat(),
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
        given = {"url": f"sqlite:///{str(file).replace('?', '%3F')}", "table": "line 1; --", "wait": "1ms"} | settings
        return Feed(open_source(SourceSettings.parse(given), Client("", None, ReadSettings())), after)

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
    feed = table("time, tag, value", [(str(when), tag, 1) for when in TIMES[:9] for tag in "ab"][:-1], wait="5min")
    assert len(concatenate(list(feed.take()))) == 8 and feed.is_holding
    table("time, tag, value", [(str(TIMES[8]), "b", 2)])
    assert list(feed.take()) == []
    feed.patience = 0  # the wait is over
    assert [rows.values.tolist() for rows in feed.take()] == [[[1, 2]]] and not feed.is_holding


def test_a_row_from_a_wrong_clock_holds_up_no_other(table):
    feed = table("time, flow", [*((str(when), 1) for when in TIMES[:20]), ("2099-01-01 00:00:00", 1)])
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


@pytest.mark.parametrize("url", ["postgresql://me:hunter2@h/d", "mqtt://:hunter2@h", "mssql://h/d?PWD=hunter2"])
def test_params_may_hold_no_secret(url):
    with pytest.raises(SensorgraphError, match="holds a secret") as refusal:
        SourceSettings.parse({"url": url})
    assert "hunter2" not in str(refusal.value)


def test_postgresql_is_only_read_and_keeps_its_zone(database, monkeypatch):
    with sqlalchemy.create_engine(database.url).begin() as connection:
        connection.exec_driver_sql(
            "CREATE USER reader SUPERUSER PASSWORD 'hunter2'; CREATE SCHEMA site; CREATE SEQUENCE counted;"
            "CREATE TABLE site.pump AS SELECT '2025-03-01 12:00+02'::timestamptz + n * interval '1 min' AS \"Zeit\","
            " (n / 4.0)::numeric AS flow, mod(n, 2) = 0 AS running, 7 AS line FROM generate_series(0, 99) n;"
            "CREATE VIEW writing AS SELECT now() AS time, nextval('counted') AS n"
        )

    def feed(table, password="hunter2", **settings):
        monkeypatch.setenv("SECRET", password)
        url = f"postgresql://reader@127.0.0.1:{database.port}/postgres"
        given = SourceSettings(url=url, secret="SECRET", table=table, wait="1ms", **settings)
        return Feed(open_source(given, Client("", None, ReadSettings())), tick_of("2025-03-01T10:00:00Z"))

    rows = everything(feed("site.pump", where={"line": "7"}))
    assert rows.moment(rows.clock[0]) == "2025-03-01T10:01:00Z" and rows.values[:2].tolist() == [[0.25, 0], [0.5, 1]]
    with pytest.raises(SensorgraphError, match="read-only transaction"):
        everything(feed("writing"))
    with pytest.raises(SensorgraphError, match="password authentication failed") as refusal:
        everything(feed("site.pump", "swordfish"))
    assert "swordfish" not in str(refusal.value) and not isinstance(refusal.value, TransientError)
