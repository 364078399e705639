"""Name a flow's run in Prefect, and give MLflow the way to it."""

from collections.abc import Sequence

from prefect import get_client
from prefect.context import FlowRunContext
from prefect.runtime import flow_run

from sensorgraph.registry.runs import NOTE


def describe_flow_run(name: str, tags: Sequence[str]) -> dict[str, str]:
    """Name and tag the present flow run, and return the tags by which an MLflow run leads to it."""
    context = FlowRunContext.get()
    assert context and context.flow_run
    run = context.flow_run
    with get_client(sync_client=True) as client:
        client.update_flow_run(run.id, name=name, tags=sorted({*run.tags, "sensorgraph", *tags}))
    url = flow_run.ui_url
    links = {"prefect.flow_run_url": url, NOTE: f"[Its run in Prefect]({url})"} if url else {}
    return {"prefect.flow_run_id": str(run.id), **links}
