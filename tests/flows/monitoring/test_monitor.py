import json
import os
import sqlite3
import threading
import time
from collections import Counter
from contextlib import closing
from datetime import timedelta
from itertools import pairwise

import httpx
import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.core.time import HOUR, iso, tick_of
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph_flows.monitoring import incoming_folder
from sensorgraph_flows.monitoring.incoming_folder import stamp_of
from sensorgraph_flows.monitoring.monitor import Monitor
from sensorgraph_flows.status import status_of
from tests.connected import FLOW, rows
from tests.pump import HISTORY
from tests.servers import Alertmanager, webhook
from tests.workspaces import wait_for

FAULT = slice(300, 340)
DURING, AFTER = HISTORY + 330, HISTORY + 800


@pytest.fixture
def told(monkeypatch):
    with webhook(received := []) as url:
        monkeypatch.setenv("SENSORGRAPH_WEBHOOK", url)
        yield received


def history_of(site):
    return sensorgraph.read(site.root / "data/raw/plant/train")


def test_restarts_change_no_score_and_have_nobody_told_twice(site, told):
    frame = rows(FAULT, slice(2000, 2060))[: HISTORY + 2600]
    cuts = [HISTORY + row for row in (0, 1, 302, 330, 345, 900, 2030, 2600)]
    for start, end in pairwise(cuts):
        site.insert(frame[start:end])
        assert site.monitor_once() == []
    assert site.monitor_once() == []

    scored = pl.read_parquet(site.root / "data/scored/plant/live")
    np.testing.assert_allclose(
        scored["score"], site.model.score(frame)["score"][HISTORY:], rtol=1e-4
    )
    assert history_of(site)["timestamp"].to_list() == frame["timestamp"].to_list()
    expected = site.model.incidents(frame)
    assert [(one.start, one.end) for one in site.incidents] == [
        (one["start"], one["end"]) for one in expected
    ]
    assert [message["state"] for message in told] == ["opened", "ended"] * 2

    first = told[0]
    assert FLOW in first["title"] and first["url"].endswith(
        f"/console/incidents/{site.incidents[0].id}"
    )
    assert (first["asset"], first["model_version"], first["events"][0]["sensors"][0]["sensor"]) == (
        "plant",
        1,
        FLOW,
    )


def test_a_silent_source_is_one_incident_until_it_speaks(site, told):
    site.set(assets={"plant": {"source": {"silent_after": "1s"}}})
    site.insert(rows()[HISTORY : HISTORY + 100])
    site.monitor_once()
    time.sleep(2)
    for _ in range(2):
        site.monitor_once()
    assert [(one.kind, one.problem, one.end) for one in site.incidents] == [
        ("data", "silent", None)
    ]

    site.insert(rows()[HISTORY + 400 : HISTORY + 410])
    site.set(assets={"plant": {"source": {"silent_after": "1h"}}})
    site.monitor_once()
    assert [message["state"] for message in told] == ["opened", "ended"] and len(
        site.incidents
    ) == 1


def test_incoming_files_join_the_history_and_a_bad_one_holds_up_no_other(site, told):
    site.set(assets={"plant": {"source": {"url": None}}})
    (incoming := site.root / "data/incoming/plant").mkdir(parents=True, exist_ok=True)
    frame = rows(FAULT)
    frame[HISTORY:DURING].write_csv(incoming / "1.csv")
    (incoming / "2.csv").write_text("timestamp,a,b\n2025-04-01 00:00,1,2\n")
    frame[DURING:AFTER].write_csv(incoming / "3.csv")
    # half an emoji
    (incoming / "2.json").write_text('[{"timestamp": "2025-04-01 00:00", "oil": "\\ud83d"}]')
    problem, other = site.monitor_once()
    assert "2.json: " in other and "half of a character" in other
    (incoming / "2.json").unlink()
    assert (
        "2.csv" in problem
        and "2.csv" in status_of(site.root, site.params.assets, None)["assets"][0]["problems"][0]
    )
    assert len(history_of(site)) == AFTER
    assert [(message["state"], message["file"]) for message in told] == [
        ("opened", "1.csv"),
        ("ended", "3.csv"),
    ]
    (incoming / "2.csv").unlink()
    assert site.monitor_once() == [] and len(told) == 2


def test_alertmanager_fires_again_after_its_restart_and_resolves(site, monkeypatch):
    frame = rows(FAULT)
    with webhook(received := []) as url, Alertmanager(url) as server:
        monkeypatch.setenv("SENSORGRAPH_ALERTMANAGER", server.url)
        site.insert(frame[HISTORY:DURING])
        assert site.monitor_once() == []
        (alert,) = wait_for(lambda: received, 20)[0]["alerts"]
        assert alert["status"] == "firing" and FLOW in alert["annotations"]["summary"]
        assert alert["generatorURL"].endswith(alert["labels"]["incident"])

        server.stop()
        assert "Alertmanager does not answer" in site.monitor_once()[0]
        server.start()
        assert (
            site.monitor_once() == [] and len(httpx.get(f"{server.url}/api/v2/alerts").json()) == 1
        )
        site.insert(frame[DURING:AFTER])
        site.monitor_once()
        wait_for(lambda: received[-1]["status"] == "resolved", 20)


def test_a_chat_that_is_down_is_told_later_and_the_others_only_once(site, monkeypatch):
    statuses = [500]
    with webhook(chat := [], lambda _: statuses[-1]) as chat_url, webhook(mail := []) as mail_url:
        urls = (url.replace("http://", "json://user:hunter2@") for url in (chat_url, mail_url))
        monkeypatch.setenv("SENSORGRAPH_APPRISE", " ".join(urls))
        site.insert(rows(FAULT)[HISTORY:DURING])
        (problem,) = site.monitor_once()
        assert "Its messages wait" in problem and "hunter2" not in problem
        statuses.append(200)
        chat.clear()
        assert site.monitor_once() == []
    assert chat == mail and len(chat) == 1
    assert "flow" in chat[0]["title"] and "@here" not in chat[0]["title"] + chat[0]["message"]
    assert f"/console/incidents/{site.incidents[0].id}" in chat[0]["message"]


def test_the_source_goes_on_from_its_own_row_whatever_a_file_has_brought(site, told):
    frame = rows(FAULT)[:AFTER]
    site.insert(frame[HISTORY : HISTORY + 100])
    site.monitor_once()
    (incoming := site.root / "data/incoming/plant").mkdir(parents=True, exist_ok=True)
    frame[HISTORY + 700 :].write_csv(incoming / "newer.csv")
    site.monitor_once()
    site.insert(frame[HISTORY + 100 : HISTORY + 700])
    assert site.monitor_once() == [] and history_of(site).sort("timestamp")["timestamp"].equals(
        frame["timestamp"]
    )
    assert [(one.start, one.end) for one in site.incidents] == [
        (one["start"], one["end"]) for one in site.model.incidents(frame)
    ]


def test_late_and_corrected_records_reach_the_history_and_are_counted(site):
    frame = rows()[: HISTORY + 200]
    site.insert(frame[HISTORY : HISTORY + 50].vstack(frame[HISTORY + 53 :]))
    site.monitor_once()
    site.insert(frame[HISTORY + 50 : HISTORY + 53])
    with closing(sqlite3.connect(site.file)) as database, database:
        database.execute(
            "UPDATE pump SET oil = 54.5 WHERE timestamp = ?", [str(frame["timestamp"][HISTORY + 9])]
        )
        database.execute("ALTER TABLE pump ADD COLUMN vibration")
        database.execute("INSERT INTO pump VALUES ('soon', 1, 1, 1, 1, 1)")
    assert site.monitor_once() == []
    history = history_of(site).sort("timestamp")
    assert len(history) == len(frame) and history["oil"][HISTORY + 9] == 54.5
    said = site.cli("status")
    assert "beside 197 new rows, there were 3 late, 1 corrected, 1 refused." in said
    assert "new column, 'vibration'" in said and "'soon'" in said


@pytest.mark.parametrize("wrong", [timedelta(hours=2), timedelta(hours=10), timedelta(days=27_000)])
@pytest.mark.parametrize("place", [HISTORY, HISTORY + 50])
def test_a_wrongly_dated_record_keeps_no_true_one_out(site, wrong, place):
    frame = rows()[: HISTORY + 100]
    site.insert(frame[HISTORY:place].vstack(frame[place].with_columns(pl.col("timestamp") + wrong)))
    for _ in range(2):
        site.monitor_once()
    site.insert(frame[place:])
    site.monitor_once()
    assert history_of(site)["timestamp"].equals(frame["timestamp"]) and site.incidents == []


def test_a_wrong_date_in_a_file_does_not_end_the_watch_for_silence(site):
    site.set(assets={"plant": {"source": {"silent_after": "500ms"}}})
    (incoming := site.root / "data/incoming/plant").mkdir(parents=True, exist_ok=True)
    frame = rows()[HISTORY : HISTORY + 50]
    frame.vstack(frame[-1].with_columns(pl.col("timestamp").dt.offset_by("74y"))).write_csv(
        incoming / "1.csv"
    )
    site.monitor_once()
    time.sleep(1.5)
    site.monitor_once()
    assert [(one.problem, one.start[:4]) for one in site.incidents] == [("silent", "2025")]


def test_a_closed_output_stops_no_asset_and_a_stopped_monitor_fails_the_status(site):
    def say(_):
        raise BrokenPipeError

    monitor = Monitor(site.root, site.params, say)
    (thread := threading.Thread(target=monitor.run)).start()
    try:
        for part in (slice(HISTORY, DURING), slice(DURING, AFTER)):
            site.insert(rows(FAULT)[part])
            wait_for(lambda part=part: monitor.rows == part.stop - HISTORY, 30, 0.05)
        assert status_of(site.root, site.params.assets, None)["ok"]
    finally:
        monitor.stopped.set()
        thread.join()
    assert "The monitor has stopped" in site.cli("status", ok=False)
    assert site.monitor_once() == [] and "All is working" in site.cli("status")


def test_an_idle_round_reads_neither_old_incidents_nor_old_files(site, monkeypatch):
    site.insert(rows(FAULT)[HISTORY:DURING])  # an incident stays open
    (incoming := site.root / "data/incoming/plant").mkdir(parents=True, exist_ok=True)
    (scored := site.root / "data/scored/plant").mkdir(parents=True, exist_ok=True)
    for number in range(600):
        (file := incoming / f"{number}.csv").touch()
        (scored / f"{number}.csv.events.json").write_text(
            json.dumps({"format": 1, "stamp": stamp_of(file)})
        )
    os.utime(incoming, (0, 0))
    site.monitor_once()
    times = [iso(tick_of("2020-01-01") + number * HOUR, False) for number in range(300)]
    old = [Incident(id=at, kind="sudden", start=at, raised=at, seen=at) for at in times]
    Ledger.of(site.root).restore("plant", list(map(transitions.end, old)))
    (poller,) = Monitor(site.root, site.params, print).pollers
    poller.round()

    looked_at = Counter()
    for owner, name in ((Incident, "from_record"), (incoming_folder, "stamp_of")):
        real = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda one, name=name, real=real: looked_at.update([name]) or real(one)
        )
    poller.round()
    site.insert(rows(FAULT)[DURING : DURING + 5])
    for _ in range(2):
        poller.round()
    assert poller.problems == [] and poller.rows == 5
    assert looked_at["from_record"] < 15 and looked_at["stamp_of"] <= 3 * 120

    rows()[DURING + 5 : DURING + 9].write_csv(incoming / "7.csv")  # an old file is written to
    assert any(list(poller.incoming.new_files()) == [incoming / "7.csv"] for _ in range(7))
