"""Serve the flows as scheduled Prefect deployments."""

import asyncio
import hashlib
import os
import re
import signal
import threading
from pathlib import Path
from typing import Any, cast
from uuid import UUID

from prefect import get_client
from prefect.client.schemas.schedules import CronSchedule
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from sensorgraph.core.errors import SensorgraphError
from sensorgraph_flows.migrations.deployments import repair_deployments
from sensorgraph_flows.retraining import retrain
from sensorgraph_flows.runs.prefect_cleanup import drop_missed_runs
from sensorgraph_flows.runs.unattended import SCHEDULER
from sensorgraph_flows.scoring import score_incoming

STOP_SECONDS = 10


def deployments(
    root: Path,
    cron: str | None,
    score_cron: str | None,
    timezone: str,
    workers: int | None,
    cluster: str | None,
    assets: list[str] | None = None,
) -> list[Any]:
    # Several workspaces may share a server, and a folder's name.
    name = re.sub(r"[^\w-]+", "-", root.name) + "-" + hashlib.sha256(bytes(root)).hexdigest()[:6]
    if assets:  # and some assets may have a schedule of their own
        name += "-" + hashlib.sha256(" ".join(sorted(assets)).encode()).hexdigest()[:6]
    wanted: list[tuple[Any, str | None, dict[str, Any]]] = [
        (retrain, cron, {"workers": workers, "cluster": cluster, "assets": assets}),
        (score_incoming, score_cron, {}),
    ]
    return [
        flow.to_deployment(
            name,
            schedules=[_schedule(when, timezone)],
            parameters={"workspace": str(root), **parameters},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for flow, when, parameters in wanted
        if when
    ]


def _schedule(cron: str, timezone: str) -> CronSchedule:
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValidationError:
        raise SensorgraphError(
            f"{cron!r} in {timezone!r} is not a schedule. "
            "Write it like --cron '0 2 * * *' --timezone Europe/Berlin."
        ) from None


class _Runner(Runner):
    def handle_sigterm(self, *_: Any, **__: Any) -> None:
        """Stop in good order, but within a deadline.

        Its runs end with it, and the next one recovers.
        """
        deadline = threading.Timer(STOP_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()
        super().handle_sigterm()


def serve_all(root: Path, planned: list[Any]) -> None:
    os.environ[SCHEDULER] = str(os.getpid())
    runner = _Runner()
    with get_client(sync_client=True) as client:
        repair_deployments(client, root)
        for deployment in planned:
            drop_missed_runs(client, cast(UUID, runner.add_deployment(deployment)), but=1)
    signal.signal(signal.SIGINT, runner.handle_sigterm)
    asyncio.run(runner.start())
