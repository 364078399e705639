"""Tell people of an incident twice: when it opens, and when it ends or is silenced."""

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
from sensorgraph.incidents.wording import for_user, period, summary
from sensorgraph.workspace.health import RETRAINING, SCORING, LastRun
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Alertmanager, Channel, Webhook, channels

CONSOLE = "SENSORGRAPH_CONSOLE"  # its address, as the readers of a message reach it
LOCAL_CONSOLE = "http://127.0.0.1:8000"
SILENCED = "silenced"
KEPT_ENDS = 500  # incidents that are known to have been told. An older one cannot flare up again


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
        opened, ended = _load(paths)
        messages = []
        for incident in incidents:
            name = incident.id
            is_silent = bool(incident.silenced_by or dismissals_among([incident]))
            is_new = (
                name not in opened
                and not is_silent
                and _is_to_be_told(incident, name in news, ended.get(name))
            )
            if is_new:
                opened[name] = _message(incident, "opened", context)
                messages.append((opened[name], to))
            if name in opened and (is_silent or not incident.is_open):
                del opened[name]
                ended[name] = SILENCED if is_silent else incident.kind
                # If it is over before it is told, people need only the one message.
                still_to_tell = [
                    channel for channel in to if not is_new or isinstance(channel, Webhook)
                ]
                messages.append(
                    (
                        _message(
                            incident, "ended", MessageContext(context.version, (), context.file)
                        ),
                        still_to_tell,
                    )
                )
        for incident in withdrawn:
            ended.pop(incident.id, None)
            if opened.pop(incident.id, None):
                messages.append(
                    (_message(transitions.end(incident), "ended", context, "withdrawn: "), to)
                )
        for message, channels_to_tell in messages:
            outbox.post(paths, f"incident.{time.time_ns()}", message, channels_to_tell)
        if messages or withdrawn:
            write_json(
                paths.private("told.json"),
                {"opened": opened, "ended": dict(list(ended.items())[-KEPT_ENDS:])},
            )
    return [message for message, _ in messages]


def _is_to_be_told(incident: Incident, is_news: bool, ended_as: str | None) -> bool:
    """Decide whether to tell an incident.

    One that flares up is not told again, unless it has come to stay.
    """
    if ended_as == SILENCED:  # its silence no longer holds
        return is_news and incident.needs_answer
    return is_news and (ended_as is None or ended_as != incident.kind == "lasting")


def open_announcements(paths: AssetPaths) -> dict[str, Json]:
    """Return, by id, the messages of the incidents whose ends are yet to be told."""
    return _load(paths)[0]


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


def _load(paths: AssetPaths) -> tuple[dict[str, Json], dict[str, str]]:
    """Load, by id, the messages of the open incidents and the kinds of those that have ended, or
    `SILENCED`.
    """
    stored = (
        read_json(file)
        if (file := paths.private("told.json")).exists()
        else {"opened": {}, "ended": {}}
    )
    return stored["opened"], stored["ended"]


def _message(incident: Incident, state: str, context: MessageContext, outcome: str = "") -> Json:
    url = f"{os.environ.get(CONSOLE, LOCAL_CONSOLE).rstrip('/')}/console/incidents/{incident.id}"
    start, seen = tick_of(incident.start), tick_of(incident.seen)
    cause = " ".join(summary(incident).split())
    if state != "opened":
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
        "text": f"{cause}.\n{period(incident)}\n{url}",
        "url": url,
    }
