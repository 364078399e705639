"""Turn a message into Alertmanager's alerts."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from sensorgraph.core.types import Json

FIRING = timedelta(days=1)  # an incident's alert, unless it is repeated or ended
FAILING = timedelta(days=40)  # a run's. Without a monitor, only the next run repeats it
BRIEFLY = timedelta(minutes=10)  # longer than Alertmanager usually waits to group alerts
GROUPING = {"group_wait": "30s", "group_interval": "5m"}  # Alertmanager's defaults
SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "y": 31536000}
MARGIN = timedelta(seconds=2)

Ask = Callable[..., Any]  # for the JSON of one of its routes; None if it will not say


def alerts_for(message: Json, ask: Ask) -> list[Json]:
    """Return the alerts to post, in order."""
    alerts = []
    if "previous_priority" in message:  # with another severity it is another alert
        former = message | {
            "incident": message["incident"] | {"priority": message["previous_priority"]}
        }
        alerts.append(_alert(former)[0] | _period(datetime.now(UTC), timedelta()))
    return [*alerts, *_firing_or_resolved(message, ask)]


def _alert(message: Json) -> tuple[Json, timedelta]:
    """Return a message's alert without its times, and for how long it fires."""
    labels = {"asset": message["asset"] or ""}
    alert: Json = {
        "labels": labels,
        "annotations": {"summary": message["title"], "description": message["text"]},
    }
    if "notices" in message:
        labels |= {"alertname": "SensorgraphDigest", "severity": "notice"}
        return alert, BRIEFLY
    if "failure" in message:
        labels |= {"alertname": "SensorgraphRunFailed", "run": message["failure"]["run"]}
        return alert, FAILING
    incident = message["incident"]
    labels |= {"alertname": "SensorgraphIncident", "incident": incident["id"]}
    if priority := incident.get("priority"):
        labels["severity"] = priority
    # One that is over before it is told must still fire for a while, or nobody would hear of it.
    return alert | {"generatorURL": message["url"]}, BRIEFLY if incident["end"] else FIRING


def _firing_or_resolved(message: Json, ask: Ask) -> list[Json]:
    alert, lasts = _alert(message)
    if message.get("state") != "ended":
        return [alert | _period(datetime.now(UTC), lasts)]
    passed_on, present = _passed_on_by(alert["labels"], ask), datetime.now(UTC)
    resolved = alert | _period(present, timedelta())
    if passed_on is None or passed_on <= present:
        return [resolved]
    # Alertmanager keeps the later of two ends. So it is resolved, and then fires for as long as it
    # may take to be told.
    return [
        resolved,
        alert | _period(present + timedelta(milliseconds=2), passed_on - present + MARGIN),
    ]


def _period(start: datetime, length: timedelta) -> Json:
    return {"startsAt": start.isoformat(), "endsAt": (start + length).isoformat()}


def _passed_on_by(labels: dict[str, str], ask: Ask) -> datetime | None:
    """Return when Alertmanager will have passed a firing alert on at the latest, or None if it has
    no such alert.
    """
    firing = ask("alerts", filter=[f'{name}="{value}"' for name, value in labels.items() if value])
    starts = [
        one["startsAt"] for one in firing or () if one["labels"].get("asset", "") == labels["asset"]
    ]
    if not starts:
        return None
    config = ((ask("status") or {}).get("config") or {}).get("original", "")
    waits = [
        wait
        for name, usual in GROUPING.items()
        for wait in re.findall(rf"{name}: (\w+)", config) or [usual]
    ]
    longest = max(
        sum(int(count) * SECONDS[unit] for count, unit in re.findall(r"(\d+)(ms|[smhdwy])", one))
        for one in waits
    )
    return datetime.fromisoformat(starts[0]) + timedelta(seconds=longest) + MARGIN
