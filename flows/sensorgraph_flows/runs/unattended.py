"""Wrap a flow so that it can be left alone: one run at a time, a record of how it ended, and word
of a failure.
"""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from prefect import get_client
from prefect.context import FlowRunContext

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.health import LastRun
from sensorgraph.workspace.locks import run_lock
from sensorgraph.workspace.paths import PRIVATE, WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.migrations.deployments import repair_deployments
from sensorgraph_flows.notifications import outbox
from sensorgraph_flows.runs import prefect_cleanup
from sensorgraph_flows.runs.records import RunResult, begin_record, end_record

log = logging.getLogger("sensorgraph")

SCHEDULER = "SENSORGRAPH_SCHEDULER"  # its process id, for the runs that it starts
INTERRUPTED = "it was interrupted before it ended."


def is_deployed() -> bool:
    context = FlowRunContext.get()
    return bool(context and context.flow_run and context.flow_run.deployment_id)


@contextmanager
def unattended(root: Path, kind: str) -> Iterator[RunResult]:
    """Run a block under the lock of its kind, and record how it ends.

    Raises `Busy` if another run of this kind is at work.
    """
    whole, result = AssetPaths(root, WHOLE_WORKSPACE), RunResult()
    _end_with_the_scheduler()
    with run_lock(root, kind):
        record = _begin(whole, kind)
        try:
            yield result
        except Exception as error:
            result.failures[WHOLE_WORKSPACE] = (
                str(error) if isinstance(error, SensorgraphError | OSError) else repr(error)
            )
            end_record(root, kind, record, result)
            raise
        end_record(root, kind, record, result)


def _end_with_the_scheduler() -> None:
    """End this process when its scheduler does.

    A run that outlived it would hold the lock, with no server to report to.
    """
    if not (scheduler := os.environ.get(SCHEDULER)) or int(scheduler) == os.getpid():
        return
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent == int(scheduler):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _begin(whole: AssetPaths, kind: str) -> LastRun:
    context, record = FlowRunContext.get(), LastRun.load(whole, kind)
    assert context and context.flow_run
    flow_run, now = context.flow_run, time.time()
    with get_client(sync_client=True) as client:
        if record.started and not record.ended:
            if record.failure != INTERRUPTED:
                outbox.post_failure(whole, kind, INTERRUPTED)
            record.failure = INTERRUPTED
            if record.flow_run:
                prefect_cleanup.close_killed_run(client, record.flow_run)
        repair_deployments(client, whole.root)
        begin_record(record, now, str(flow_run.id))
        if flow_run.deployment_id:
            prefect_cleanup.drop_missed_runs(client, flow_run.deployment_id)
            record.overdue = prefect_cleanup.overdue_at(client, flow_run.deployment_id)
        if os.environ.get("PREFECT_HOME") == str(whole.root / PRIVATE / "prefect"):
            prefect_cleanup.drop_old_runs(client, flow_run.flow_id)
    record.save(whole, kind)
    return record
