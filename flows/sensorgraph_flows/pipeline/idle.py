"""Finish a run that has nothing to do, without waiting for Prefect's server."""

import time
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.history.row_store import history_lock
from sensorgraph.params import Params
from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.locks import run_lock
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.pipeline.dag import WorkFound
from sensorgraph_flows.pipeline.driver import Outcome
from sensorgraph_flows.pipeline.run import failures_by_asset, run_pipeline
from sensorgraph_flows.runs.records import RunResult, begin_record, end_record


def run_if_idle(
    root: Path, params: Params, assets: Sequence[str] | None = None
) -> tuple[Outcome, RunResult] | None:
    """Run the pipeline if nothing is stale.

    None if there is work or trouble, which are the flow's to deal with.
    """
    try:
        with run_lock(root, RETRAINING), history_lock(root), chdir(root):
            record = LastRun.load(AssetPaths(root, WHOLE_WORKSPACE), RETRAINING)
            started = time.time()
            if not record.ended:  # it is the first run, or the last was killed
                return None
            outcome = run_pipeline(root, params, None, assets=assets)
            if outcome.failures:
                return None
            result = RunResult(failures_by_asset(outcome))
            begin_record(record, started, None)
            end_record(root, RETRAINING, record, result)
            return outcome, result
    except (WorkFound, SensorgraphError, OSError):
        return None
