"""Messages for the webhook, kept on disk until it has taken them."""

import os
from pathlib import Path

import httpx

from sensorgraph.errors import SensorgraphError, TransientError
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json, read_json, write_json
from sensorgraph_flows.retries import retried

WEBHOOK = "SENSORGRAPH_WEBHOOK"  # its URL often holds a secret, so it is no flow parameter


def post(place: Place, name: str, message: Json) -> None:
    """Leave a message for `deliver`, if there is a webhook to tell."""
    if os.environ.get(WEBHOOK):
        write_json(place.private("outbox") / f"{name}.json", message)


def waiting(place: Place) -> list[Path]:
    return sorted(place.private("outbox").glob("*.json"))


@retried
def deliver(message: Path) -> None:
    """At least once: a message leaves the outbox only after the webhook has taken it."""
    if not (url := os.environ.get(WEBHOOK)):
        return
    try:
        status = httpx.post(url, json=read_json(message), timeout=10).status_code
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise TransientError(
            f"the webhook does not answer ({type(error).__name__}). Its events wait for the next run."
        ) from None
    if status >= 300:
        kind = TransientError if status >= 500 or status == 429 else SensorgraphError
        raise kind(f"the webhook answered {status}. Its events wait for the next run.")
    message.unlink()
