"""Messages for the webhook, kept on disk until it has taken them."""

import os
import time
from pathlib import Path

import httpx
from filelock import FileLock

from sensorgraph.errors import SensorgraphError, TransientError
from sensorgraph.workspace.health import RETRAINING
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, Place
from sensorgraph.workspace.storage import Json, read_json, write_json
from sensorgraph_flows.retries import retried

WEBHOOK = "SENSORGRAPH_WEBHOOK"  # its URL often holds a secret, so it is no flow parameter
TOO_BUSY = {408, 425, 429}
WRONG_ADDRESS = {401, 403, 404, 405, 407, 410}  # the message is not to blame


def post(place: Place, name: str, message: Json) -> None:
    """Leave a message for `deliver`, if there is a webhook to tell."""
    if os.environ.get(WEBHOOK):
        write_json(place.private("outbox") / f"{name}.json", message)


def post_failure(place: Place, kind: str, failure: str) -> None:
    """It has an alarm's keys too, so that a receiver which knows only alarms can take it."""
    asset = None if place.asset == WHOLE_WORKSPACE else place.asset
    about = {"run": "retraining" if kind == RETRAINING else "scoring", "workspace": place.root.name, "message": failure}
    post(
        place,
        f"failure.{time.time_ns()}",
        {"asset": asset, "file": None, "model_version": None, "events": [], "failure": about},
    )


def waiting(place: Place) -> list[Path]:
    """Oldest first."""
    return sorted(place.private("outbox").glob("*.json"), key=lambda file: (file.stat().st_mtime_ns, file.name))


def deliver_all(place: Place) -> list[str]:
    """Returns what went wrong. A message that is refused holds up no other."""
    if not os.environ.get(WEBHOOK) or not place.private("outbox").exists():
        return []
    problems: list[str] = []
    with FileLock(place.private("outbox.lock")):  # both flows deliver
        for message in waiting(place):
            try:
                deliver(message)
            except TransientError as error:
                return [*problems, str(error)]
            except SensorgraphError as error:
                problems.append(str(error))
    return list(dict.fromkeys(problems))


@retried
def deliver(message: Path) -> None:
    """At least once: a message leaves the outbox only after the webhook has taken it, or has refused it for good."""
    try:
        content = read_json(message)
    except SensorgraphError:
        raise _set_aside(message, "a message is damaged") from None
    try:
        status = httpx.post(os.environ[WEBHOOK], json=content, timeout=10).status_code
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise TransientError(
            f"the webhook does not answer ({type(error).__name__}). Its messages wait for the next run."
        ) from None
    if status >= 500 or status in TOO_BUSY:
        raise TransientError(f"the webhook answered {status}. Its messages wait for the next run.")
    if 300 <= status < 400 or status in WRONG_ADDRESS:
        raise SensorgraphError(f"the webhook answered {status}. Check {WEBHOOK}; its messages wait for the next run.")
    if status >= 400:
        raise _set_aside(message, f"the webhook refused a message with {status}")
    message.unlink()


def _set_aside(message: Path, why: str) -> SensorgraphError:
    folder = message.with_name("rejected")
    folder.mkdir(exist_ok=True)
    message.rename(folder / message.name)
    return SensorgraphError(f"{why}. It is kept in {folder}; move it up one folder to send it again.")
