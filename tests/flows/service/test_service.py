import json
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urljoin, urlsplit

import httpx
import polars as pl
import pytest
from fastapi.testclient import TestClient

from sensorgraph.incidents.ledger import Ledger
from sensorgraph.registry import promotion
from sensorgraph_flows.service.app import MAX_BODY, create_app
from sensorgraph_flows.service.served_assets import ServedAssets

SCORE = "/assets/plant/score"


@pytest.fixture
def rows(small):
    return small[1].drop("label").with_columns(pl.col("timestamp").dt.to_string()).to_dicts()


@pytest.fixture
def client(workspace):
    served = ServedAssets(workspace.root, ["plant", "new"])
    served.refresh()
    return TestClient(create_app(served, "secret"), headers={"Authorization": "Bearer secret"})


def test_it_answers_as_the_pipeline_scored(client, workspace, rows):
    answers = [
        client.post(SCORE, json={"rows": rows[start : start + 700]}).json()
        for start in range(0, len(rows), 700)
    ]
    written = pl.read_csv(workspace.root / "artifacts/plant/pca/scores.csv")
    scored = pl.DataFrame([row for answer in answers for row in answer["rows"]])
    assert scored.drop("score", "threshold").equals(written.drop("score", "threshold"))
    events = [event for answer in answers for event in answer["events"] if not event["ongoing"]]
    assert events == [
        e for e in workspace.json("artifacts/plant/pca/events.json")["events"] if not e["ongoing"]
    ]
    service_metrics = client.get("/metrics").text
    assert (
        f'sensorgraph_alarm_rows_total{{asset="plant"}} {written["alarm"].sum()}.0'
        in service_metrics
    )
    assert 'sensorgraph_model_version{asset="plant"} 1.0' in service_metrics
    ages = {
        name: float(value)
        for name, value in re.findall(
            r'sensorgraph_(\w+)_age_seconds{asset="plant"} (.+)', service_metrics
        )
    }
    assert 'sensorgraph_training_age_seconds{asset="plant"}' in service_metrics
    assert (
        ages["last_good_run"] < 3600 < ages["newest_row"]
        and 'runs_failing{asset="plant"} 0.0' in service_metrics
    )
    assert "/assets/{asset}/score" in client.get("/openapi.json").json()["paths"]


def test_awkward_rows_get_defined_answers(client, rows):
    def statuses(*posted):
        return [row["status"] for row in client.post(SCORE, json={"rows": posted}).json()["rows"]]

    assert statuses(rows[5]) == ["ok"]
    assert statuses(rows[2], rows[5], rows[6]) == ["late", "repeated", "ok"]
    without = [{name: value for name, value in row.items() if name != "P101"} for row in rows[7:12]]
    assert (
        statuses(*without)[-1] == statuses(rows[12] | {"P101": "Bad Input"})[0] == "missing: P101"
    )
    assert client.post(SCORE, json={"rows": [rows[13] | {"extra": 1}]}).json()[
        "unknown_sensors"
    ] == ["extra"]
    assert client.delete("/assets/plant/stream").status_code == 204 and statuses(rows[0]) == ["ok"]
    assert statuses(rows[14] | {"timestamp": "2099-01-01 00:00:00"}, rows[14]) == ["refused", "ok"]
    counts = dict(
        re.findall(
            r'arrived_rows_total{asset="plant",outcome="(\w+)"} (\d+)', client.get("/metrics").text
        )
    )
    assert counts == {
        "new": "10",
        "late": "2",
        "corrected": "0",
        "repeated": "1",
        "refused": "1",
        "dropped": "0",
    }


def test_a_request_that_waits_for_the_journal_holds_up_no_other(client, workspace, rows):
    with client, ThreadPoolExecutor() as pool:  # the two share an event loop
        client.post(SCORE, json={"rows": rows[:1]})
        with workspace.store().writing():
            waiting = pool.submit(client.post, SCORE, json={"rows": rows[1:2]})
            time.sleep(0.3)
            assert pool.submit(client.get, "/health").result(10).is_success and not waiting.done()
        assert waiting.result().is_success


def test_without_a_token_nothing_is_read_under_a_foreign_name(workspace, rows):
    served = ServedAssets(workspace.root, ["plant"])
    served.refresh()
    client = TestClient(create_app(served, None), base_url="http://127.0.0.1")
    for route in ("/assets", "/assets/plant/events", "/metrics"):
        assert (
            client.get(route).is_success
            and client.get(route, headers={"Host": "other.test"}).status_code == 403
        )
    assert client.post(SCORE, json={"rows": rows[:1]}, headers={"Host": "proxy.test"}).is_success


def test_the_consoles_links_stay_under_a_proxys_prefix(client, workspace):
    incident = Ledger.of(workspace.root).incidents("plant")[0].id
    for path in (
        "/",
        "/console/assets/plant",
        f"/console/incidents/{incident}",
        "/console/no/such/page",
    ):
        links = re.findall(
            r'(?:href|src|data-post|data-scores)="(?!data:)([^"]*)', client.get(path).text
        )
        targets = {
            urlsplit(urljoin(f"http://proxy.test/plants{path}", link)).path for link in links
        }
        assert len(targets) > 3 and all(target.startswith("/plants/") for target in targets)
        assert [
            target
            for target in targets
            if client.get(target.removeprefix("/plants")).status_code == 404
        ] == []


def test_refusals(client, rows):
    for body in (
        {"rows": []},
        {"rows": [{"x": 1}]},
        {"rows": [{"P101": [1]}]},
        {"rows": [rows[0] | {"timestamp": "soon"}]},
        {"rows": [rows[0] | {"P101": "\ud83d"}]},  # half an emoji
        {"rows": [rows[0] | {"\ud83d": 1}]},
        {"rows": [{"\ud83d": []}]},
    ):
        answer = client.post(
            SCORE, content=json.dumps(body), headers={"Content-Type": "application/json"}
        )
        assert answer.status_code == 422 and isinstance(answer.json()["detail"], str)
    assert client.post(SCORE, content=iter([b" " * (MAX_BODY + 1)])).status_code == 413
    assert client.post(SCORE, json={"rows": rows[:1] * 10_001}).status_code == 413
    assert client.post("/assets/other/score", json={"rows": rows[:1]}).status_code == 404
    assert client.post("/assets/new/score", json={"rows": rows[:1]}).status_code == 503
    assert client.get("/assets", headers={"Authorization": "Bearer wrong"}).status_code == 401
    assert client.get("/health", headers={"Authorization": ""}).json() == {"status": "degraded"}


def test_binding_beyond_loopback_needs_a_token(finished):
    assert "Set SENSORGRAPH_TOKEN" in finished.cli("serve", "--host", "0.0.0.0", ok=False)


def test_a_swap_under_load_fails_no_request_and_needs_no_warm_up(workspace, rows):
    workspace.set(detectors=["fusion"])
    workspace.build()
    with workspace.started(
        "sensorgraph", "serve", "--port", 0, "--poll", 0.1, stdout=subprocess.PIPE, text=True
    ) as server:
        url = next(word for word in server.stdout.readline().split() if word.startswith("http"))
        swap = threading.Thread(
            target=promotion.promote, args=[workspace.registry, "plant", 2, "test"]
        )
        answers = []
        with httpx.Client(base_url=url, timeout=30) as http:
            for row in rows:
                answers.append(http.post(SCORE, json={"rows": [row]}).raise_for_status().json())
                if len(answers) == 20:
                    swap.start()
                if len(answers) > 20 and answers[-20]["model_version"] == 2:
                    break
    assert {answer["model_version"] for answer in answers} == {1, 2}
    assert {answer["rows"][0]["status"] for answer in answers} == {"ok"}
    expected = pl.read_csv(workspace.root / "artifacts/plant/fusion/scores.csv")["score"][
        len(answers) - 1
    ]
    assert answers[-1]["rows"][0]["score"] == pytest.approx(expected)


def test_its_incidents_reach_the_ledger_once(workspace, rows):
    (workspace.root / ".sensorgraph/ledger.db").unlink()
    for _ in range(2):  # the second time as after a restart, with the same rows sent again
        served = ServedAssets(workspace.root, ["plant"])
        served.refresh()
        with TestClient(create_app(served, None)) as client:
            client.post(SCORE, json={"rows": rows[:5000]})
            served.refresh()
            client.post(SCORE, json={"rows": rows[5000:]})
        recorded = [(one.start, one.end) for one in Ledger.of(workspace.root).incidents("plant")]
        expected = served.live["plant"].model.incidents(pl.DataFrame(rows))
        assert recorded == [(one["start"], one["end"]) for one in expected] and len(recorded) > 2
