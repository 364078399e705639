"""Stored files that are deleted or cut short are noticed and named, and what can be is
recovered.
"""

import os
import sqlite3
from contextlib import closing

import pytest

import sensorgraph
from sensorgraph.incidents import answers
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.seen import Seen
from sensorgraph_flows.monitoring.monitor import Monitor
from sensorgraph_flows.status import status_of
from tests.connected import rows
from tests.pump import HISTORY

END = HISTORY + 1500
FRAME = rows(slice(100, 140), slice(1100, 1140))


def spoil(file, how):
    if file.suffix == ".db":  # as once every process has ended
        with closing(sqlite3.connect(file)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        content = file.read_bytes()
        for part in file.parent.glob(f"{file.name}*"):
            part.unlink()
        file.write_bytes(content)
    if how == "deleted":
        file.unlink()
    else:
        os.truncate(file, 0 if how == "emptied" else file.stat().st_size // 3)


def problems(site):
    found = status_of(site.root, site.params.assets, None)
    return " ".join([*found["problems"], *found["assets"][0]["problems"]])


def assert_is_whole(site):
    assert sensorgraph.read(site.root / "data/raw/plant/train")["timestamp"].equals(
        FRAME["timestamp"][:END]
    )


def unflushed(site):
    """Returns a poller that has taken the rows into the journal, and no further."""
    (poller,) = Monitor(site.root, site.params, print).pollers
    for _ in range(2):
        poller.round(patient=False)
    return poller


@pytest.mark.parametrize("how", ["deleted", "emptied", "cut"])
def test_a_lost_journal_is_filled_again_from_the_source_and_the_files(site, how):
    site.insert(FRAME[HISTORY : END - 300])
    (incoming := site.root / "data/incoming/plant").mkdir(parents=True, exist_ok=True)
    FRAME[END - 300 : END].write_csv(incoming / "last.csv")
    unflushed(site).store.journal.file._disconnect()
    before = [one.id for one in site.incidents]
    spoil(site.root / ".sensorgraph/state/_workspace/journal.db", how)
    assert "journal.db was" in problems(site)
    assert site.monitor_once() == [] and [one.id for one in site.incidents] == before != []
    assert_is_whole(site)


def test_a_journal_that_is_deleted_under_the_monitor_loses_nothing(site):
    site.insert(FRAME[HISTORY:END])
    poller = unflushed(site)
    for part in site.root.glob(".sensorgraph/state/_workspace/journal.db*"):
        part.unlink()
    poller.close()
    assert "Nothing is lost" in problems(site)
    assert_is_whole(site)


@pytest.mark.parametrize(("how", "is_cached"), [("deleted", False), ("cut", False), ("cut", True)])
def test_a_lost_parquet_file_comes_back_from_dvc_or_the_source(site, how, is_cached):
    for part in (slice(HISTORY, END - 300), slice(END - 300, END)):
        site.insert(FRAME[part])
        site.monitor_once()
    if is_cached:
        site.call("dvc", "add", "data/raw/plant")
    spoil(file := site.store().history.partitions()[1].path, how)
    spoil(scores := site.store().scored.partitions()[0].path, "cut")
    assert f"{file.name} was" in problems(site)
    assert site.monitor_once() == [] and len(site.incidents) == 2
    assert all(
        words in problems(site)
        for words in (str(scores), "DVC's cache" if is_cached else "1,200 rows")
    )
    assert_is_whole(site)


@pytest.mark.parametrize("how", ["deleted", "emptied", "cut", "rows"])
def test_a_lost_ledger_gets_its_verdicts_and_incidents_back(site, how):
    site.insert(FRAME[HISTORY:END])
    site.monitor_once()
    answers.answer(Ledger.of(site.root), site.root, [Seen(site.incidents[0].id)], "fault", "A leak")
    before = [(one.id, one.start, one.end, one.note) for one in site.incidents]
    file = site.root / ".sensorgraph/ledger.db"
    if how == "rows":
        with closing(sqlite3.connect(file)) as database:
            database.executescript(
                "DELETE FROM sensorgraph_verdicts; DELETE FROM sensorgraph_incidents"
            )
    else:
        spoil(file, how)
    assert "ledger.db" in problems(site)
    assert site.monitor_once() == [] and "has lost 2 of 2 incidents" in problems(site)
    assert [(one.id, one.start, one.end, one.note) for one in site.incidents] == before
