import time
from itertools import pairwise

import httpx
import numpy as np
import polars as pl
import pytest

import sensorgraph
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
    np.testing.assert_allclose(scored["score"], site.model.score(frame)["score"][HISTORY:], rtol=1e-4)
    assert history_of(site)["timestamp"].to_list() == frame["timestamp"].to_list()
    expected = site.model.incidents(frame)
    assert [(one.start, one.end) for one in site.incidents] == [(one["start"], one["end"]) for one in expected]
    assert [message["state"] for message in told] == ["opened", "ended"] * 2

    first = told[0]
    assert FLOW in first["title"] and first["url"].endswith(f"/console/incidents/{site.incidents[0].id}")
    assert (first["asset"], first["model_version"], first["events"][0]["sensors"][0]["sensor"]) == ("plant", 1, FLOW)


def test_a_silent_source_is_one_incident_until_it_speaks(site, told):
    site.set(assets={"plant": {"source": {"silent_after": "1s"}}})
    site.insert(rows()[HISTORY : HISTORY + 100])
    site.monitor_once()
    time.sleep(2)
    for _ in range(2):
        site.monitor_once()
    assert [(one.kind, one.problem, one.end) for one in site.incidents] == [("data", "silent", None)]

    site.insert(rows()[HISTORY + 400 : HISTORY + 410])
    site.set(assets={"plant": {"source": {"silent_after": "1h"}}})
    site.monitor_once()
    assert [message["state"] for message in told] == ["opened", "ended"] and len(site.incidents) == 1


def test_incoming_files_join_the_history_and_a_bad_one_holds_up_no_other(site, told):
    site.set(assets={"plant": {"source": {"url": None}}})
    (incoming := site.root / "data/incoming/plant").mkdir(parents=True, exist_ok=True)
    frame = rows(FAULT)
    frame[HISTORY:DURING].write_csv(incoming / "1.csv")
    (incoming / "2.csv").write_text("timestamp,a,b\n2025-04-01 00:00,1,2\n")
    frame[DURING:AFTER].write_csv(incoming / "3.csv")
    (problem,) = site.monitor_once()
    assert "2.csv" in problem and "2.csv" in status_of(site.root, site.params.assets, None)["assets"][0]["problems"][0]
    assert len(history_of(site)) == AFTER
    assert [(message["state"], message["file"]) for message in told] == [("opened", "1.csv"), ("ended", "3.csv")]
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
        assert site.monitor_once() == [] and len(httpx.get(f"{server.url}/api/v2/alerts").json()) == 1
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
