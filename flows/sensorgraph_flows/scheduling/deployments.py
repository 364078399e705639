"""The flows as scheduled Prefect deployments."""

import hashlib
import re
from pathlib import Path
from typing import Any

from prefect import serve
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.schedules import CronSchedule
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from sensorgraph.errors import SensorgraphError
from sensorgraph_flows.retraining import retrain
from sensorgraph_flows.scoring import score_incoming


def deployments(
    root: Path, cron: str | None, score_cron: str | None, timezone: str, workers: int | None, cluster: str | None
) -> list[Any]:
    # Several workspaces may share a server, and a folder's name.
    name = re.sub(r"[^\w-]+", "-", root.name) + "-" + hashlib.sha256(bytes(root)).hexdigest()[:6]
    wanted: list[tuple[Any, str | None, dict[str, Any]]] = [
        (retrain, cron, {"workers": workers, "cluster": cluster}),
        (score_incoming, score_cron, {}),
    ]
    return [
        flow.to_deployment(
            name,
            schedules=[_schedule(when, timezone)],
            parameters={"workspace": str(root), **parameters},
            entrypoint_type=EntrypointType.MODULE_PATH,
            concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
        )
        for flow, when, parameters in wanted
        if when
    ]


def _schedule(cron: str, timezone: str) -> CronSchedule:
    try:
        return CronSchedule(cron=cron, timezone=timezone)
    except ValidationError:
        raise SensorgraphError(
            f"{cron!r} in {timezone!r} is not a schedule. Write it like --cron '0 2 * * *' --timezone Europe/Berlin."
        ) from None


def serve_all(planned: list[Any]) -> None:
    serve(*planned, print_starting_message=False)
