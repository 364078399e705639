"""Keep messages on disk, for each channel apart, until that channel has taken them."""

import shutil
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.storage import atomic_write, read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.workspace.health import RETRAINING
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications.channels import Alertmanager, Channel, Rejected, channels

PAUSES = (1, 5)  # seconds before a run tries again; its next chance may be a day away


def post(paths: AssetPaths, name: str, message: Json, to: Sequence[Channel]) -> None:
    for channel in to:
        write_json(paths.private(channel.folder) / f"{name}.json", message)


def post_failure(paths: AssetPaths, kind: str, failure: str) -> None:
    post(paths, f"failure.{time.time_ns()}", failure_message(paths, kind, failure), channels())


def post_recovery(paths: AssetPaths, kind: str, failure: str) -> None:
    """Resolve the alert of a run that had failed. People need no message of that."""
    to = [channel for channel in channels() if isinstance(channel, Alertmanager)]
    post(
        paths,
        f"failure.{time.time_ns()}",
        failure_message(paths, kind, failure) | {"state": "ended"},
        to,
    )


def failure_message(paths: AssetPaths, kind: str, failure: str) -> Json:
    """Write a message about a failed run.

    It has an alarm's keys too, so that a receiver which knows only alarms can take it.
    """
    asset = None if paths.asset == WHOLE_WORKSPACE else paths.asset
    about = {
        "run": "retraining" if kind == RETRAINING else "scoring",
        "workspace": paths.root.name,
        "message": failure,
    }
    words = {"title": f"{asset or paths.root.name}: a {about['run']} run failed", "text": failure}
    return {
        "asset": asset,
        "file": None,
        "model_version": None,
        "events": [],
        "failure": about,
        **words,
    }


def waiting(paths: AssetPaths, channel: Channel) -> list[Path]:
    """List a channel's waiting messages, oldest first."""
    written = {}
    for file in paths.private(channel.folder).glob("*.json"):
        with suppress(FileNotFoundError):  # it has just been sent
            written[file] = file.stat().st_mtime_ns
    return sorted(written, key=lambda file: (written[file], file.name))


def deliver_all(
    paths: AssetPaths, to: Sequence[Channel], pauses: Sequence[float] = ()
) -> list[str]:
    """Deliver the waiting messages, and return what went wrong.

    A refused message holds up no other, nor does a channel or one of its recipients.
    """
    if not (
        to := [channel for channel in to if any(paths.private(channel.folder).rglob("*.json"))]
    ):
        return []
    routes = [(channel, recipient) for channel in to for recipient in channel.recipients()]
    with ThreadPoolExecutor(len(routes)) as pool:
        found = pool.map(lambda route: deliver_to(paths, route[0], route[1], pauses), routes)
        return list(dict.fromkeys(problem for problems in found for problem in problems))


def deliver_to(
    paths: AssetPaths, channel: Channel, recipient: Channel, pauses: Sequence[float] = ()
) -> list[str]:
    """Deliver the messages that wait for one of a channel's recipients, and return what went
    wrong.
    """
    problems: list[str] = []
    if recipient != channel and waiting(paths, channel):
        _share_out(paths, channel)
    if not any(paths.private(recipient.folder).glob("*.json")):
        return problems
    with lock(paths, recipient):
        for message in waiting(paths, recipient):
            try:
                _deliver(message, recipient, pauses)
            except SensorgraphError as error:
                problems.append(str(error))
                if isinstance(error, TransientError):
                    break
    return list(dict.fromkeys(problems))


def lock(paths: AssetPaths, channel: Channel) -> FileLock:
    """Return the lock of a channel's outbox. The flows, the monitor and the service all deliver."""
    return FileLock(paths.private(f"{channel.folder.replace('/', '-')}.lock"))


def _share_out(paths: AssetPaths, channel: Channel) -> None:
    """Move a channel's messages into the outbox of each of its recipients."""
    with lock(paths, channel):
        recipients = channel.recipients()
        for message in waiting(paths, channel):
            for recipient in recipients:
                with atomic_write(paths.private(recipient.folder) / message.name) as scratch:
                    shutil.copy2(message, scratch)  # with its time, which keeps the order
            message.unlink()


def _deliver(message: Path, channel: Channel, pauses: Sequence[float]) -> None:
    """Deliver a message at least once.

    It leaves the outbox only after it has been taken, or refused for good.
    """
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
    return SensorgraphError(
        f"{why}. It is kept in {folder}; move it up one folder to send it again."
    )
