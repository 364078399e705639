"""Notify people when an incident opens, when its priority rises, and when it ends or is silenced.

A notice goes into the digest instead, until it becomes more urgent.
"""

import os
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.silences import dismissals_among
from sensorgraph.incidents.wording import course, for_user, period, summary
from sensorgraph.workspace.health import RETRAINING, SCORING, LastRun
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.notifications import digest, outbox
from sensorgraph_flows.notifications.channels import Alertmanager, Channel, Webhook, channels
from sensorgraph_flows.notifications.told import SILENCED, Told

CONSOLE = "SENSORGRAPH_CONSOLE"  # its address, as the readers of a message reach it
LOCAL_CONSOLE = "http://127.0.0.1:8000"


@dataclass(frozen=True)
class MessageContext:
    """What the webhook's message has beside the incident."""

    version: int | None = None
    events: Sequence[Json] = ()
    file: str | None = None


def announce(
    paths: AssetPaths,
    incidents: Sequence[Incident],
    news: Collection[str],
    context: MessageContext,
    to: Sequence[Channel],
    withdrawn: Sequence[Incident] = (),
) -> list[Json]:
    """Post messages of the `news` that were not yet told, and of the ends of those that were, or
    are `withdrawn`.
    """
    with FileLock(paths.private("told.lock")):
        told = _load(paths)
        before = {part: dict(entries) for part, entries in vars(told).items()}
        messages: list[tuple[Json, Sequence[Channel]]] = []
        notices = []
        dropped = {incident.id for incident in withdrawn}
        for incident in incidents:
            name = incident.id
            is_silent = bool(incident.silenced_by or dismissals_among([incident]))
            is_due = name in news and not is_silent and told.is_due(incident)
            if is_due and incident.priority == "notice":
                notices.append(_message(incident, "opened", context))
                told.close(incident, incident.kind)
                continue
            if name in told.priorities and (
                is_silent or incident.priority != told.priorities[name]
            ):
                dropped.add(name)
            is_new = is_due and name not in told.opened
            if is_new or (name in told.opened and not is_silent and told.has_risen(incident)):
                message = _message(incident, "opened" if is_new else "escalated", context)
                messages.append((told.open(incident, message), to))
            if name in told.opened and (is_silent or not incident.is_open):
                message = _message(
                    incident, "ended", MessageContext(context.version, (), context.file)
                )
                # If it is over before it is told, people need only the one message.
                recipients = [
                    channel for channel in to if not is_new or isinstance(channel, Webhook)
                ]
                messages.append((told.succeeding(message), recipients))
                told.close(incident, SILENCED if is_silent else incident.kind)
        for incident in withdrawn:
            if incident.id in told.opened:
                message = _message(transitions.end(incident), "ended", context, "withdrawn: ")
                messages.append((told.succeeding(message), to))
            told.forget(incident.id)
        if notices or dropped:
            digest.update(paths.root, notices, dropped)
        for message, recipients_of_it in messages:
            outbox.post(paths, f"incident.{time.time_ns()}", message, recipients_of_it)
        if vars(told) != before:
            write_json(paths.private("told.json"), vars(told))
    return [*(message for message, _ in messages), *notices]


def open_announcements(paths: AssetPaths) -> dict[str, Json]:
    """Return, by id, the messages of the incidents whose ends are yet to be told."""
    return _load(paths).opened


def repeat_alerts(paths: AssetPaths) -> list[str]:
    """Send the alerts of open incidents and failing runs again, as Alertmanager forgets them when
    it restarts.

    Returns what went wrong.
    """

    def firing() -> list[Json]:
        failures = ((kind, LastRun.load(paths, kind).failure) for kind in (RETRAINING, SCORING))
        of_runs = [
            outbox.failure_message(paths, kind, failure) for kind, failure in failures if failure
        ]
        return [*open_announcements(paths).values(), *of_runs]

    try:
        for channel in channels():
            if isinstance(channel, Alertmanager) and firing():
                with outbox.lock(paths, channel):  # so that no repeat follows the end
                    for message in firing():
                        channel.send(message)
    except SensorgraphError as error:
        return [str(error)]
    return []


def _load(paths: AssetPaths) -> Told:
    file = paths.private("told.json")
    return Told(**read_json(file)) if file.exists() else Told()


def _message(incident: Incident, state: str, context: MessageContext, outcome: str = "") -> Json:
    url = f"{os.environ.get(CONSOLE, LOCAL_CONSOLE).rstrip('/')}/console/incidents/{incident.id}"
    start, seen = tick_of(incident.start), tick_of(incident.seen)
    cause = " ".join(summary(incident).split())
    if state == "escalated":
        outcome = f"now {incident.priority}: "
    elif state == "opened":
        outcome = "critical: " if incident.priority == "critical" else ""
    else:
        outcome = outcome or ("silenced: " if incident.is_open else "ended: ")
    return {
        "asset": incident.asset,
        "file": context.file,
        "model_version": context.version,
        "events": [
            one
            for one in context.events
            if tick_of(one["start"]) <= seen and tick_of(one["end"]) >= start
        ],
        "state": state,
        "incident": for_user(incident),
        "title": f"{incident.asset}: {outcome}{cause}",
        "text": "\n".join([f"{cause}.", period(incident), *course(incident), url]),
        "url": url,
    }
