"""Which messages an incident gives as its priority rises."""

import json
import time
from dataclasses import replace

import pytest

from sensorgraph.core.storage import write_json
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident, PriorityChange, SensorEvidence, Verdict
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications import digest, outbox
from sensorgraph_flows.notifications.alerts import alerts_for
from sensorgraph_flows.notifications.channels import Webhook
from sensorgraph_flows.notifications.incident_messages import MessageContext, announce

HOOK = Webhook("unused")
TIME = "2025-03-01T00:00:00"


def incident(*priorities, name="a", asset="pump"):
    return Incident(
        id=name,
        asset=asset,
        kind="lasting",
        start=TIME,
        raised=TIME,
        seen=TIME,
        sensors=(SensorEvidence("flow", "measurement", 1.0, 40.0, 42.0),),
        priorities=tuple(PriorityChange(TIME, priority) for priority in priorities),
    )


@pytest.fixture
def sent(tmp_path):
    def sent(*incidents):
        """Announce some incidents, and take all that then waits in the outboxes."""
        for one in incidents:
            announce(AssetPaths(tmp_path, one.asset), [one], [one.id], MessageContext(), [HOOK])
        digest.post_if_due(tmp_path, [HOOK])
        files = [
            file
            for asset in ("pump", "fan", WHOLE_WORKSPACE)
            for file in outbox.waiting(AssetPaths(tmp_path, asset), HOOK)
        ]
        messages = [json.loads(file.read_text()) for file in files]
        for file in files:
            file.unlink()
        return messages

    return sent


def states(messages):
    return [message["state"] for message in messages]


def test_each_rise_is_one_message_and_replaces_the_alert(sent):
    (opened,) = sent(incident("warning"), incident("warning"))
    (risen,) = sent(incident("warning", "critical"), incident("warning", "critical"))
    assert states([opened, risen]) == ["opened", "escalated"]
    assert risen["title"].startswith("pump: now critical: flow averages 42")

    resolved, firing = alerts_for(risen, lambda *_, **__: None)
    assert resolved["labels"] == alerts_for(opened, None)[0]["labels"]
    assert resolved["startsAt"] == resolved["endsAt"]
    assert firing["labels"] == resolved["labels"] | {"severity": "critical"}
    assert states(sent(transitions.end(incident("warning", "critical")))) == ["ended"]


def test_a_rise_is_told_after_a_dismissal(sent):
    warning = incident("warning")
    verdicts = (Verdict(TIME, "dismiss", scope=warning.as_shown()),)
    assert states(sent(warning, replace(warning, verdicts=verdicts))) == ["opened", "ended"]
    critical = replace(incident("warning", "critical"), verdicts=verdicts)
    assert critical.needs_answer
    (message,) = sent(critical)
    assert message["title"].startswith("pump: critical: ")


def test_notices_of_all_assets_go_into_one_digest_a_day(sent, monkeypatch):
    (first,) = sent(incident("notice"), incident("notice", name="b", asset="fan"))
    assert [notice["id"] for notice in first["notices"]] == ["a", "b"]
    assert alerts_for(first, None)[0]["labels"]["severity"] == "notice"

    assert (
        sent(incident("notice"), incident("notice", name="c"), incident("notice", name="d")) == []
    )
    assert states(sent(incident("notice", "warning", name="d"))) == ["opened"]
    tomorrow = time.time() + 24 * 3600
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    (second,) = sent()
    assert [notice["id"] for notice in second["notices"]] == ["c"]
    assert sent(transitions.end(incident("notice"))) == []


def test_an_alert_from_the_last_release_is_resolved_under_its_own_labels(sent, tmp_path):
    (opened,) = sent(incident("warning"))
    del opened["incident"]["priority"]
    told = {"opened": {"a": opened}, "ended": {}}
    write_json(AssetPaths(tmp_path, "pump").private("told.json"), told)
    assert sent(incident("warning")) == []
    (ended,) = sent(transitions.end(incident("warning")))
    assert (
        alerts_for(ended, lambda *_, **__: None)[0]["labels"]
        == alerts_for(opened, None)[0]["labels"]
    )
