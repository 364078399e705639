"""Send messages to a webhook, Alertmanager or Apprise.

Addresses often hold a secret, so they come from the environment.
"""

import hashlib
import os
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import httpx

from sensorgraph.core.deadline import within_deadline
from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.types import Json
from sensorgraph_flows.notifications.alerts import alerts_for

WEBHOOK = "SENSORGRAPH_WEBHOOK"
ALERTMANAGER = "SENSORGRAPH_ALERTMANAGER"
APPRISE = "SENSORGRAPH_APPRISE"
TOO_BUSY = {408, 425, 429}
WRONG_ADDRESS = {401, 403, 404, 405, 407, 410}  # the message is not to blame
ANSWER_SECONDS, SEND_SECONDS = 10, 30  # for each step of sending a message, and for all of them


class Rejected(SensorgraphError):
    """A message was refused for good, so sending it again would not help."""


@dataclass(frozen=True)
class Channel(ABC):
    """Somewhere to send messages.

    Each is sent the same message, the webhook's, and takes from it what it needs.
    """

    address: str

    @property
    @abstractmethod
    def folder(self) -> str:
        """The folder of its outbox."""

    @abstractmethod
    def send(self, message: Json) -> None: ...

    def recipients(self) -> "list[Channel]":
        """Return a channel for each of those it sends to.

        Each has an outbox, so that one's failure is its own.
        """
        return [self]


class Webhook(Channel):
    folder = "outbox"

    def send(self, message: Json) -> None:
        _post(self.address, message, "the webhook", WEBHOOK)


class Alertmanager(Channel):
    folder = "outbox/alertmanager"

    def send(self, message: Json) -> None:
        api = f"{self.address.rstrip('/')}/api/v2"
        for alert in alerts_for(message, partial(_ask_alertmanager, api)):
            _post(f"{api}/alerts", [alert], "Alertmanager", ALERTMANAGER)


@dataclass(frozen=True)
class Apprise(Channel):
    target: str | None = None  # one of its URL's several recipients

    @property
    def folder(self) -> str:
        """The folder of its outbox: one for each address, and one within that for each of several
        recipients.
        """
        shared = f"outbox/apprise-{_short_hash(self.address)}"
        return shared if self.target is None else f"{shared}/{_short_hash(self.target)}"

    def recipients(self) -> list[Channel]:
        try:
            targets = getattr(self._service(), "targets", None)
        except SensorgraphError:  # sending says why
            return [self]
        names = list(dict.fromkeys(map(_name_of, targets))) if isinstance(targets, list) else []
        return [replace(self, target=name) for name in names] if names[1:] else [self]

    def send(self, message: Json) -> None:
        service = self._service()
        import apprise

        # A sensor named @everyone must call nobody.
        title, text = (message[part].replace("@", "@\u200b") for part in ("title", "text"))
        kinds = {"ended": apprise.NotifyType.SUCCESS, "digest": apprise.NotifyType.INFO}
        is_critical = message.get("incident", {}).get("priority") == "critical"
        urgent = apprise.NotifyType.FAILURE if is_critical else apprise.NotifyType.WARNING
        kind = kinds.get(message.get("state", ""), urgent)
        notify = partial(
            apprise.Apprise(service).notify,
            text,
            title,
            kind,
            body_format=apprise.NotifyFormat.TEXT,
        )
        with suppress(TimeoutError):
            if within_deadline(SEND_SECONDS, notify):
                return
        whom = "" if self.target is None else f"{self.target!r} of "
        raise TransientError(
            f"Apprise could not send to {whom}its {self._scheme!r} URL. Its messages wait."
        )

    @property
    def _scheme(self) -> str:
        return self.address.partition(":")[0][:20]

    def _service(self) -> Any:
        try:
            import apprise
        except ModuleNotFoundError:
            raise SensorgraphError(f"{APPRISE} is set. Install `sensorgraph[notify]`.") from None
        service: Any = apprise.Apprise.instantiate(self.address)
        if service is None:
            raise SensorgraphError(
                f"{APPRISE}: Apprise does not know its {self._scheme!r} URL. Mend it."
            )
        if self.target is not None:
            service.targets = [one for one in service.targets if _name_of(one) == self.target]
        return service


def _name_of(target: object) -> str:
    """Name a recipient, which Apprise may hold in parts, such as a person and an address."""
    return " ".join(map(str, filter(None, target))) if isinstance(target, tuple) else str(target)


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def channels() -> list[Channel]:
    kinds: dict[str, type[Channel]] = {WEBHOOK: Webhook, ALERTMANAGER: Alertmanager}
    single = [kind(os.environ[name]) for name, kind in kinds.items() if os.environ.get(name)]
    return [*single, *map(Apprise, os.environ.get(APPRISE, "").split())]


def _request(method: str, address: str, name: str, **options: Any) -> httpx.Response:
    """Make a request within a deadline. Of a POST, only the status is waited for."""
    with httpx.Client(timeout=ANSWER_SECONDS) as client:

        def ask() -> httpx.Response:
            return client.send(
                client.build_request(method, address, **options), stream=method == "POST"
            )

        try:
            return within_deadline(SEND_SECONDS, ask)
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            raise TransientError(
                f"{name} does not answer ({type(error).__name__}). Its messages wait."
            ) from None


def _ask_alertmanager(api: str, route: str, **parameters: Any) -> Any:
    """Return the JSON of one of its routes, or None if a proxy in front of it only lets alerts
    in.
    """
    answer = _request("GET", f"{api}/{route}", "Alertmanager", params=parameters)
    with suppress(ValueError):
        return answer.json() if answer.is_success else None
    return None


def _post(address: str, content: object, name: str, variable: str) -> None:
    status = _request("POST", address, name, json=content).status_code
    if status >= 500 or status in TOO_BUSY:
        raise TransientError(f"{name} answered {status}. Its messages wait.")
    if 300 <= status < 400 or status in WRONG_ADDRESS:
        raise SensorgraphError(f"{name} answered {status}. Check {variable}; its messages wait.")
    if status >= 400:
        raise Rejected(f"{name} refused a message with {status}")
