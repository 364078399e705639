"""Collect the notices of all assets, and send them together at most once a day."""

import time
from collections.abc import Collection, Sequence
from pathlib import Path

from filelock import FileLock

from sensorgraph.core.errors import counted
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.notifications.channels import Channel

EVERY_SECONDS = 24 * 3600
LISTED = 20  # in its text. A chat refuses a long message


def update(root: Path, notices: Sequence[Json], dropped: Collection[str]) -> None:
    """Add some notices' messages to the next digest, and take out the incidents with some ids."""
    paths = AssetPaths(root, WHOLE_WORKSPACE)
    with FileLock(paths.private("digest.lock")):
        stored = _load(paths)
        waiting = {
            name: message for name, message in stored["waiting"].items() if name not in dropped
        }
        waiting |= {message["incident"]["id"]: message for message in notices}
        if waiting != stored["waiting"]:
            write_json(paths.private("digest.json"), stored | {"waiting": waiting})


def post_if_due(root: Path, to: Sequence[Channel]) -> None:
    """Post the waiting notices, unless a digest was posted in the last day."""
    paths = AssetPaths(root, WHOLE_WORKSPACE)
    if not paths.private("digest.json").exists():
        return
    with FileLock(paths.private("digest.lock")):
        stored = _load(paths)
        if stored["waiting"] and abs(time.time() - stored["posted"]) >= EVERY_SECONDS:
            message = _message(root.name, list(stored["waiting"].values()))
            outbox.post(paths, f"digest.{time.time_ns()}", message, to)
            write_json(paths.private("digest.json"), {"posted": time.time(), "waiting": {}})


def _load(paths: AssetPaths) -> Json:
    file = paths.private("digest.json")
    return read_json(file) if file.exists() else {"posted": 0, "waiting": {}}


def _message(workspace: str, notices: Sequence[Json]) -> Json:
    """Write a digest. It has an alarm's keys too, for a receiver that knows only alarms."""
    lines = [f"{notice['title']}\n{notice['url']}" for notice in notices[:LISTED]]
    if len(notices) > LISTED:
        lines.append(f"And {len(notices) - LISTED:,} more. See `sensorgraph incidents`.")
    return {
        "asset": None,
        "file": None,
        "model_version": None,
        "events": [],
        "state": "digest",
        "notices": [notice["incident"] for notice in notices],
        "title": f"{workspace}: {counted(len(notices), 'notice')}",
        "text": "\n".join(lines),
    }
