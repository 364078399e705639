"""Keep messages on disk, for each channel apart, until that channel has taken them."""

import time
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.workspace.health import RETRAINING
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications.channels import Channel, Rejected, channels

PAUSES = (1, 5)  # seconds before a run tries again; its next chance may be a day away


def post(paths: AssetPaths, name: str, message: Json, to: Sequence[Channel]) -> None:
    for channel in to:
        write_json(paths.private(channel.folder) / f"{name}.json", message)


def post_failure(paths: AssetPaths, kind: str, failure: str) -> None:
    """Post a message about a failed run.

    It has an alarm's keys too, so that a receiver which knows only alarms can take it.
    """
    asset = None if paths.asset == WHOLE_WORKSPACE else paths.asset
    about = {"run": "retraining" if kind == RETRAINING else "scoring", "workspace": paths.root.name, "message": failure}
    words = {"title": f"{asset or paths.root.name}: a {about['run']} run failed", "text": failure}
    message: Json = {"asset": asset, "file": None, "model_version": None, "events": [], "failure": about}
    post(paths, f"failure.{time.time_ns()}", message | words, channels())


def waiting(paths: AssetPaths, channel: Channel) -> list[Path]:
    """List a channel's waiting messages, oldest first."""
    files = paths.private(channel.folder).glob("*.json")
    return sorted(files, key=lambda file: (file.stat().st_mtime_ns, file.name))


def deliver_all(paths: AssetPaths, to: Sequence[Channel], pauses: Sequence[float] = ()) -> list[str]:
    """Deliver the waiting messages, and return what went wrong.

    A refused message holds up no other, nor does a channel.
    """
    problems: list[str] = []
    for channel in to:
        if not any(paths.private(channel.folder).glob("*.json")):
            continue
        with lock(paths):
            for message in waiting(paths, channel):
                try:
                    _deliver(message, channel, pauses)
                except SensorgraphError as error:
                    problems.append(str(error))
                    if isinstance(error, TransientError):
                        break
    return list(dict.fromkeys(problems))


def lock(paths: AssetPaths) -> FileLock:
    """Return the outbox's lock. The flows, the monitor and the service all deliver."""
    return FileLock(paths.private("outbox.lock"))


def _deliver(message: Path, channel: Channel, pauses: Sequence[float]) -> None:
    """Deliver a message at least once. It leaves the outbox only after it has been taken, or refused for good."""
    try:
        content = read_json(message)
    except SensorgraphError:
        raise _set_aside(message, "a message is damaged") from None
    try:
        channel.send(content)
    except Rejected as error:
        raise _set_aside(message, str(error)) from None
    except TransientError:
        if not pauses:
            raise
        time.sleep(pauses[0])
        return _deliver(message, channel, pauses[1:])
    message.unlink()


def _set_aside(message: Path, why: str) -> SensorgraphError:
    folder = message.with_name("rejected")
    folder.mkdir(exist_ok=True)
    message.rename(folder / message.name)
    return SensorgraphError(f"{why}. It is kept in {folder}; move it up one folder to send it again.")
