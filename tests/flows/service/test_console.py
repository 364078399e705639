import html
import json
import re

import polars as pl
import pytest
from fastapi.testclient import TestClient

import sensorgraph
from sensorgraph_flows.service.app import create_app
from sensorgraph_flows.service.served_assets import ServedAssets
from tests.connected import FLOW, rows
from tests.pump import HISTORY

HERE = "http://127.0.0.1:8000"


@pytest.fixture
def troubled(site):
    """Two faults of the flow, of which the second still goes on."""
    site.insert(rows(slice(300, 340), slice(2000, 2100))[HISTORY : HISTORY + 2050])
    assert site.monitor_once() == []
    return site


def console(site, token=None, assets=("plant",)):
    served = ServedAssets(site.root, list(assets))
    served.refresh()
    return TestClient(create_app(served, token), HERE)


def test_an_answer_shows_in_the_fleet_and_beside_the_next_such_incident(troubled):
    client = console(troubled, assets=["new", "plant"])
    first, second = (one["id"] for one in client.get("/incidents").json())
    fleet = client.get("/fleet").json()["assets"]
    assert [(row["asset"], row["state"]) for row in fleet] == [
        ("plant", "incident"),
        ("new", "failing"),
    ]

    client.post(
        f"/incidents/{first}/verdict", json={"verdict": "fault", "note": "A leak"}
    ).raise_for_status()
    assert [one["id"] for one in client.get("/incidents").json()] == [second]
    assert "A leak" in (troubled.root / "data/review/plant.json").read_text()
    shown = client.get(f"/incidents/{second}").json()
    assert [(one["id"], one["note"]) for one in shown["similar"]] == [(first, "A leak")]
    assert shown["curves"][0]["sensor"] == FLOW
    assert client.get("/assets/plant/scores?last=all").json()["rows"] == 2050
    assert client.get("/assets/plant/scores?last=1h").json()["rows"] == 61

    assert client.post(f"/incidents/{first}/verdict", json={"verdict": "maybe"}).status_code == 422
    assert client.post("/incidents/none/verdict", json={"verdict": "fault"}).status_code == 404
    assert client.get("/console/assets/other").status_code == 404


def test_no_other_site_or_name_may_act(troubled):
    client, route = console(troubled), f"/incidents/{troubled.incidents[0].id}/verdict"
    for headers in (
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:9999"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "rebound.example:8000", "Origin": "http://rebound.example:8000"},
    ):
        assert client.post(route, json={"verdict": "normal"}, headers=headers).status_code == 403
    assert (
        client.delete(
            "/assets/plant/stream", headers={"Origin": "http://elsewhere.example"}
        ).status_code
        == 403
    )
    assert client.get("/", headers={"Host": "rebound.example"}).status_code == 403
    assert troubled.incidents[0].verdicts == ()
    assert client.post(route, json={"verdict": "normal"}, headers={"Origin": HERE}).is_success


def test_with_a_token_nothing_is_shown_before_signing_in(troubled):
    client = console(troubled, "hunter2")
    for route in (
        "/",
        "/console/assets/plant",
        "/fleet",
        "/incidents",
        "/assets/plant/models",
        "/metrics",
    ):
        answer = client.get(route)
        assert answer.status_code == 401 and "onerror" not in answer.text
    assert client.post("/console/session", json={"token": "hunter"}).status_code == 401

    cookie = client.post("/console/session", json={"token": "hunter2"}).headers["set-cookie"]
    assert "HttpOnly" in cookie and "hunter2" not in cookie and client.get("/").is_success
    assert (
        client.get(
            "/fleet", headers={"Cookie": f"{cookie.partition('=')[0]}=9999999999.0"}
        ).status_code
        == 401
    )
    session = {"Cookie": cookie.partition(";")[0]}
    assert console(troubled, "another").get("/fleet", headers=session).status_code == 401


def test_posted_rows_join_the_history_and_a_restart_goes_on_from_them(site):
    frame = rows()[: HISTORY + 600]
    posted = frame[HISTORY:].with_columns(pl.col("timestamp").dt.to_string()).to_dicts()
    for part in (posted[:500], posted[500:]):
        with console(site) as client:
            answer = client.post("/assets/plant/score", json={"rows": part}).json()
    assert answer["rows"][0]["score"] == pytest.approx(
        site.model.score(frame)["score"][HISTORY + 500], rel=1e-4
    )
    assert (
        sensorgraph.read(site.root / "data/raw/plant/train")["timestamp"].to_list()
        == frame["timestamp"].to_list()
    )


def test_a_verdict_covers_what_the_page_showed_and_silences_are_listed_and_withdrawn(troubled):
    client, going_on = console(troubled), troubled.incidents[1]
    saw = html.unescape(
        re.search(r'data-json value="(.*?)"', client.get(f"/console/incidents/{going_on.id}").text)[
            1
        ]
    )
    saw = json.loads(saw)["saw"]
    troubled.insert(rows(slice(2000, 2100))[HISTORY + 2050 : HISTORY + 2070])
    troubled.monitor_once()
    route = f"/incidents/{going_on.id}/verdict"
    assert client.post(
        route, json={"verdict": "dismiss", "saw": saw.replace('"until": "2025', '"until": "x')}
    ).is_error
    answered = client.post(route, json={"verdict": "dismiss", "saw": saw}).json()
    assert answered["verdicts"][0]["scope"]["until"] == going_on.seen < answered["seen"]

    period = {"start": "2025-03-03 06:00", "end": "2025-03-03 09:00", "note": "<b>Seal</b>"}
    window = client.post("/assets/plant/maintenance", json=period).json()
    assert (
        client.get("/incidents").json() == []
        and "&lt;b&gt;Seal" in client.get("/console/assets/plant").text
    )
    listed = json.loads(troubled.cli("silences", "--json"))
    assert listed == client.get("/assets/plant/silences").json()
    assert [(one["kind"], len(one["silenced"])) for one in listed] == [
        ("dismissal", 0),
        ("maintenance", 1),
    ]
    assert f"silenced by {window['id']}" in troubled.cli("incidents", "--all")

    assert len(client.post(f"/assets/plant/silences/{window['id']}/withdraw", json={}).json()) == 1
    troubled.cli("withdraw", going_on.id)
    assert len(client.get("/incidents").json()) == 2 and "Nothing is dismissed" in troubled.cli(
        "silences"
    )
    assert "Withdrawn" in client.get(f"/console/incidents/{going_on.id}").text
    assert (
        client.post(f"/assets/plant/silences/{window['id']}/withdraw", json={}).status_code == 404
    )
    assert (
        client.post("/assets/plant/maintenance", json=period | {"end": "soon"}).status_code == 422
    )
