"""Clean up runs on the Prefect server. The caller holds its workspace's lock."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort
from prefect.exceptions import ObjectNotFound
from prefect.states import Crashed

KEPT_RUNS = 20  # of each flow, on the workspace's own server
AT_ONCE = 200  # Prefect's limit for a page


def _planned(deployment: UUID, **more: Any) -> FlowRunFilter:
    return FlowRunFilter(
        deployment_id={"any_": [deployment]}, state={"type": {"any_": ["SCHEDULED"]}}, **more
    )


def drop_missed_runs(client: Any, deployment: UUID, but: int = 0) -> None:
    """Delete the scheduled runs that are late.

    One run does the work of all that are late. Those that a person asked for stay, as do the newest
    `but`.
    """
    late = _planned(deployment, expected_start_time={"before_": datetime.now(UTC)})
    page = {"sort": FlowRunSort.EXPECTED_START_TIME_DESC, "offset": but, "limit": AT_ONCE}
    while missed := [
        run for run in client.read_flow_runs(flow_run_filter=late, **page) if run.auto_scheduled
    ]:
        _delete(client, missed)


def overdue_at(client: Any, deployment: UUID) -> float | None:
    """Return when the second of a deployment's next runs is due, if any is planned."""
    coming = client.read_flow_runs(
        flow_run_filter=_planned(deployment), sort=FlowRunSort.EXPECTED_START_TIME_ASC, limit=2
    )
    return float(coming[1].expected_start_time.timestamp()) if len(coming) == 2 else None


def close_killed_run(client: Any, flow_run: str) -> None:
    with suppress(ObjectNotFound):
        if not client.read_flow_run(flow_run).state.is_final():
            client.set_flow_run_state(flow_run, Crashed(message="Its process ended."), force=True)


def drop_old_runs(client: Any, flow: UUID) -> None:
    ended = FlowRunFilter(state={"type": {"any_": ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]}})
    newest_first = {
        "sort": FlowRunSort.EXPECTED_START_TIME_DESC,
        "offset": KEPT_RUNS,
        "limit": AT_ONCE,
    }
    _delete(
        client,
        client.read_flow_runs(
            flow_filter=FlowFilter(id={"any_": [flow]}), flow_run_filter=ended, **newest_first
        ),
    )


def _delete(client: Any, runs: list[Any]) -> None:
    for run in runs:
        with suppress(ObjectNotFound):
            client.delete_flow_run(run.id)
