"""The flow that scores new files with the champion, and posts their alarm events to a webhook.

Deployments name this module, so the flow stays here.
"""

from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger
from prefect.states import Completed

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore
from sensorgraph.params import Params
from sensorgraph.registry.store import CachedChampion, Registry
from sensorgraph.workspace.health import SCORING
from sensorgraph.workspace.locks import Busy
from sensorgraph.workspace.paths import AssetPaths, require_root
from sensorgraph_flows.monitoring.incoming import score_file
from sensorgraph_flows.monitoring.incoming_folder import IncomingFolder
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.monitoring.upkeep import recover_files
from sensorgraph_flows.notifications.channels import Webhook, channels
from sensorgraph_flows.retries import retried
from sensorgraph_flows.runs.unattended import is_deployed, unattended


@flow(name="sensorgraph-score", persist_result=False)
def score_incoming(workspace: str = ".") -> Any:
    """Score the new files in data/incoming/<asset>/ into data/scored/<asset>/, and return how many
    there were.
    """
    root, scored = require_root(Path(workspace)), 0
    try:
        with unattended(root, SCORING) as result:
            journal = Journal(root)
            for asset, settings in Params.load(root / "params.yaml").assets.items():
                store = RowStore(AssetPaths(root, asset), settings.read, journal)
                count, result.failures[asset] = _score_new_files(store)
                scored += count
    except Busy as busy:
        if is_deployed():
            return Completed(name="Skipped", message=str(busy))
        raise
    get_run_logger().info("Scored %d files.", scored)
    if failures := [*filter(None, result.failures.values()), *result.undelivered]:
        raise SensorgraphError("\n".join(failures))
    return scored


def _score_new_files(store: RowStore) -> tuple[int, str | None]:
    """Score an asset's new files, and return how many were scored and what went wrong with the
    rest.
    """
    recover_files(store)
    files, failures = IncomingFolder(store).new_files(), []
    webhook = [channel for channel in channels() if isinstance(channel, Webhook)]
    stream = AssetStream(store, [channel for channel in channels() if channel not in webhook])
    for file in files:
        try:
            stream.follow(_champion(store.paths))
            score_file(stream, file, webhook)
        except Exception as error:  # one file must not stop the others
            failures.append(
                str(error)
                if isinstance(error, SensorgraphError | OSError)
                else f"{file}: {error!r}"
            )
    stream.save()
    store.flush_if_due()
    return len(files) - len(failures), "\n".join(failures) or None


@retried
def _champion(paths: AssetPaths) -> CachedChampion:
    return Registry(paths.root).cached_champion(paths.asset)
