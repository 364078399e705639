"""Run the pipeline once: take in new rows, do what is stale, drop what is old, and write the
fleet's page.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import write_text
from sensorgraph.history.journal import Journal
from sensorgraph.history.progress import NO_DATA, has_no_data, why_untrained
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.wording import overview
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.report.page import write_index
from sensorgraph.stages.configure import seed
from sensorgraph.stages.link import link
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph_flows.dvc_errors import quiet_dvc
from sensorgraph_flows.pipeline import raw_data
from sensorgraph_flows.pipeline.dag import Job, open_dag, open_repo
from sensorgraph_flows.pipeline.decision_cache import DecisionCache
from sensorgraph_flows.pipeline.driver import Driver, Flow, Outcome
from sensorgraph_flows.pipeline.sisters import while_borrowing
from sensorgraph_flows.pipeline.summary import decision_report
from sensorgraph_flows.retention.cache import DvcCache
from sensorgraph_flows.retention.prune import prune
from sensorgraph_flows.scaffolding.quoting import quote_for_dvc
from sensorgraph_flows.scaffolding.upgrade import upgrade_before_run

DECISION_REPORT = "reports/decision.md"


def run_pipeline(
    root: Path,
    params: Params,
    flow: Flow | None,
    held_back: str | None = None,
    assets: Sequence[str] | None = None,
) -> Outcome:
    """Run what is stale, of some `assets` or of all.

    With a reason that it is `held_back`, nothing live changes.

    The caller holds the run's locks, and has changed into `root`. Without a flow, work raises
    `WorkFound`.
    """
    quote_for_dvc(root)
    upgrade_before_run(root)
    link(root)
    outcome = Outcome(params.chosen_assets(assets), held_back)
    with open_repo(root) as repo:
        _take_raw_data(repo, root, params, outcome, only_looking=flow is None)
        cache = DvcCache(repo, root)
        with open_dag(repo) as dag:
            cache.note(dag.cached())  # before they are replaced
            Driver(root, params, dag, flow, outcome).run()
        cache.note(dag.cached())
        if outcome.ran and not held_back:
            _retain(repo, root, params, outcome)
        if params.remote.push and not held_back:
            _push(repo, outcome)
    if held_back:
        write_text(
            root / DECISION_REPORT,
            decision_report(root, held_back, map(outcome.report_of, outcome.assets)),
        )
    else:
        _write_index(root, params, outcome)
    return outcome


def failures_by_asset(outcome: Outcome) -> dict[str, str | None]:
    assets = {**{asset: asset for asset in outcome.assets}, WHOLE_WORKSPACE: ""}
    return {name: "\n".join(outcome.failures_of(asset)) or None for name, asset in assets.items()}


def _take_raw_data(
    repo: Any, root: Path, params: Params, outcome: Outcome, only_looking: bool
) -> None:
    def without(failures: Mapping[str, str], all_paths: list[AssetPaths]) -> list[AssetPaths]:
        outcome.failures |= {Job("ingest", asset): failure for asset, failure in failures.items()}
        return [paths for paths in all_paths if paths.asset not in failures]

    all_paths = [AssetPaths(root, asset) for asset in outcome.assets]
    if params.remote.pull:
        all_paths = without(raw_data.pull(repo, all_paths), all_paths)
    for paths in all_paths:
        seed(paths, params.assets[paths.asset])
    _take_collected_rows(all_paths, params, outcome, Journal(root))
    all_paths = without(raw_data.version(repo, all_paths, only_looking), all_paths)
    if params.remote.pull:
        raw_data.note_pointers(all_paths)


def _take_collected_rows(
    all_paths: list[AssetPaths], params: Params, outcome: Outcome, journal: Journal
) -> None:
    """Add the monitor's newest rows to the history, before DVC looks at it."""
    for paths in all_paths:
        settings = params.assets[paths.asset]
        store = RowStore(paths, settings.read, journal)
        try:
            store.flush()
            if settings.like and (sentence := while_borrowing(store, params)):
                outcome.borrowing[paths.asset] = sentence
        except SensorgraphError as error:
            outcome.failures[Job("ingest", paths.asset)] = str(error)
            continue
        if paths.asset in outcome.borrowing:
            outcome.collecting |= {paths.asset: NO_DATA} if has_no_data(paths) else {}
        elif not Registry(paths.root).last_known(paths.asset) and (
            why := why_untrained(store, settings.source.collect)
        ):
            outcome.collecting[paths.asset] = why


def _retain(repo: Any, root: Path, params: Params, outcome: Outcome) -> None:
    try:
        prune(repo, root, params, after={job.asset for job in outcome.ran})
    except (SensorgraphError, OSError) as error:
        # the registry is down, and that has been said
        if str(error) not in outcome.failures.values():
            outcome.failures[Job("prune")] = str(error)


def _push(repo: Any, outcome: Outcome) -> None:
    repo._reset()  # the run has changed dvc.lock, and the pins of data/versions
    try:
        with quiet_dvc():
            repo.push()
    except Exception as error:  # each kind of remote has errors of its own
        outcome.failures[Job("push")] = (
            f"{error} Check `dvc remote list`, and that remote's credentials."
        )


def _write_index(root: Path, params: Params, outcome: Outcome) -> None:
    others = (AssetPaths(root, asset) for asset in params.assets if asset not in outcome.assets)
    earlier = {paths.asset: DecisionCache.summary_of(paths) for paths in others}
    ledger = Ledger.of(root)
    summaries = {asset: own for asset, own in earlier.items() if own} | outcome.summaries
    for asset, summary in summaries.items():  # a summary may be an earlier run's
        summary["incidents"] = overview(ledger.incidents(asset))
    notes = outcome.collecting | outcome.borrowing
    rows = [
        {
            "asset": asset,
            **summaries.get(asset, {}),
            "failures": outcome.failures_of(asset),
            "note": notes.get(asset),
        }
        for asset in params.assets
    ]
    write_index(root / "reports/index.html", rows)
