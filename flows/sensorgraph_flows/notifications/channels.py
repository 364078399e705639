"""Send messages to a webhook, Alertmanager or Apprise.

Addresses often hold a secret, so they come from the environment.
"""

import hashlib
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import httpx

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.types import Json

WEBHOOK, ALERTMANAGER, APPRISE = "SENSORGRAPH_WEBHOOK", "SENSORGRAPH_ALERTMANAGER", "SENSORGRAPH_APPRISE"
TOO_BUSY = {408, 425, 429}
WRONG_ADDRESS = {401, 403, 404, 405, 407, 410}  # the message is not to blame
ANSWER_SECONDS = 10
FIRING = timedelta(days=1)  # unless it is repeated or ended
BRIEFLY = timedelta(minutes=10)  # longer than Alertmanager waits to group alerts


class Rejected(SensorgraphError):
    """A message was refused for good, so sending it again would not help."""


@dataclass(frozen=True)
class Channel(ABC):
    """Somewhere to send messages. Each is sent the same message, the webhook's, and takes from it what it needs."""

    address: str

    @property
    @abstractmethod
    def folder(self) -> str:
        """The folder of its outbox."""

    @abstractmethod
    def send(self, message: Json) -> None: ...


class Webhook(Channel):
    folder = "outbox"

    def send(self, message: Json) -> None:
        _post(self.address, message, "the webhook", WEBHOOK)


class Alertmanager(Channel):
    folder = "outbox/alertmanager"

    def send(self, message: Json) -> None:
        labels = {"alertname": "SensorgraphRunFailed", "asset": message["asset"] or ""}
        lasts = BRIEFLY
        if incident := message.get("incident"):
            labels |= {"alertname": "SensorgraphIncident", "incident": incident["id"]}
            # One that is over before it is told must still fire for a while, or nobody would hear of it.
            lasts = timedelta() if message["state"] == "ended" else BRIEFLY if incident["end"] else FIRING
        alert = {
            "labels": labels,
            "annotations": {"summary": message["title"], "description": message["text"]},
            "endsAt": (datetime.now(UTC) + lasts).isoformat(),
        } | ({"generatorURL": message["url"]} if incident else {})
        _post(f"{self.address.rstrip('/')}/api/v2/alerts", [alert], "Alertmanager", ALERTMANAGER)


class Apprise(Channel):
    @property
    def folder(self) -> str:
        """The folder of its outbox: one for each address, so that a failing one makes no other get a repeat."""
        return f"outbox/apprise-{hashlib.sha256(self.address.encode()).hexdigest()[:8]}"

    def send(self, message: Json) -> None:
        try:
            import apprise
        except ModuleNotFoundError:
            raise SensorgraphError(f"{APPRISE} is set. Install `sensorgraph[notify]`.") from None
        service, sender = self.address.partition(":")[0][:20], apprise.Apprise()
        if not sender.add(self.address):
            raise SensorgraphError(f"{APPRISE}: Apprise does not know its {service!r} URL. Mend it.")
        # A sensor named @everyone must call nobody.
        title, text = (message[part].replace("@", "@\u200b") for part in ("title", "text"))
        kind = apprise.NotifyType.SUCCESS if message.get("state") == "ended" else apprise.NotifyType.WARNING
        if not sender.notify(text, title, kind, body_format=apprise.NotifyFormat.TEXT):
            raise TransientError(f"Apprise could not send to its {service!r} URL. Its messages wait.")


def channels() -> list[Channel]:
    kinds: dict[str, type[Channel]] = {WEBHOOK: Webhook, ALERTMANAGER: Alertmanager}
    single = [kind(os.environ[name]) for name, kind in kinds.items() if os.environ.get(name)]
    return [*single, *map(Apprise, os.environ.get(APPRISE, "").split())]


def _post(address: str, content: object, name: str, variable: str) -> None:
    try:
        status = httpx.post(address, json=content, timeout=ANSWER_SECONDS).status_code
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise TransientError(f"{name} does not answer ({type(error).__name__}). Its messages wait.") from None
    if status >= 500 or status in TOO_BUSY:
        raise TransientError(f"{name} answered {status}. Its messages wait.")
    if 300 <= status < 400 or status in WRONG_ADDRESS:
        raise SensorgraphError(f"{name} answered {status}. Check {variable}; its messages wait.")
    if status >= 400:
        raise Rejected(f"{name} refused a message with {status}")
