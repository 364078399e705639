"""Commands that make a workspace and run its pipeline."""

import logging
import shlex
import tempfile
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths, require_root
from sensorgraph_flows.cli.flows import Assets, Cluster, Workers, running_a_flow
from sensorgraph_flows.cli.terminal import Reading, read_options, say, show_table

if TYPE_CHECKING:
    from sensorgraph_flows.pipeline.driver import Outcome


def init(
    folder: Annotated[Path, Argument(metavar="DIR")],
    train: Annotated[
        list[str] | None,
        Option(
            metavar="PATH",
            help="Normal history: a file, folder or glob, also as s3://. Repeatable.",
        ),
    ] = None,
    test: Annotated[str | None, Option(metavar="PATH", help="Later data to evaluate on.")] = None,
    labels: Annotated[
        str | None,
        Option(metavar="PATH", help="Labels or fault intervals, for --test or else for --train."),
    ] = None,
    asset: Annotated[str | None, Option(help="The asset's name.  [default: plant]")] = None,
    dataset: Annotated[
        str | None, Option(help="smd, asd, batadal, skab, smap, msl, psm, swat, wadi or hai.")
    ] = None,
    source: Annotated[Path | None, Option(help="The folder of that data set.")] = None,
    entity: Annotated[list[str] | None, Option(help="Only this entity of it. Repeatable.")] = None,
    detectors: Annotated[
        str | None, Option(metavar="A,B", help="[default: fusion,fusagnet,mahalanobis,random]")
    ] = None,
    preset: Annotated[str | None, Option(help="quick, cpu or paper.  [default: cpu]")] = None,
    read: Reading = None,
    url: Annotated[
        str | None,
        Option(
            "--from",
            help="A live source: a SQLAlchemy URL, prometheus+http://, mqtt:// or opc.tcp://.",
        ),
    ] = None,
    table: Annotated[str | None, Option(help="SQL: the table or view.")] = None,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="SQL: only these rows.")
    ] = None,
    query: Annotated[
        list[str] | None, Option(metavar="NAME=EXPR", help="Prometheus: a sensor. Repeatable.")
    ] = None,
    topic: Annotated[
        list[str] | None, Option(help="MQTT: a topic, with any + and #. Repeatable.")
    ] = None,
    node: Annotated[
        list[str] | None, Option(help="OPC UA: a variable or a folder, as [NAME=]ID. Repeatable.")
    ] = None,
    security: Annotated[
        str | None, Option(metavar="POLICY,MODE,CERT,KEY", help="OPC UA: how to secure it.")
    ] = None,
    since: Annotated[
        str | None, Option(metavar="DURATION", help="How much history to fetch, such as 90d.")
    ] = None,
    step: Annotated[
        str | None, Option(metavar="DURATION", help="The time between rows, but for SQL.")
    ] = None,
    secret: Annotated[
        str | None, Option(metavar="VARIABLE", help="It holds the source's password or token.")
    ] = None,
    each: Annotated[
        str | None,
        Option(
            metavar="GLOB|COLUMN",
            help="An asset for each file or folder, or with --from for each value.",
        ),
    ] = None,
    like: Annotated[
        str | None, Option(metavar="ASSET", help="At first, watch it through this one's model.")
    ] = None,
) -> None:
    """Make a workspace, on the simulated plant unless told otherwise.

    On an existing one, add an asset.
    """
    from sensorgraph_flows.scaffolding import connect, fleet
    from sensorgraph_flows.scaffolding import create as scaffold
    from sensorgraph_flows.scaffolding.remote_files import local_copy

    of_a_source = {
        **{
            "table": table,
            "where": connect.pairs("--where", where or ()),
            "topics": topic,
            "security": security,
        },
        **{"queries": connect.pairs("--query", query or ()), "nodes": connect.nodes(node or ())},
        **{"since": since, "step": step, "secret": secret},
    }
    if (
        bool(dataset) != bool(source)
        or (entity and not dataset)
        or sum(map(bool, (dataset, train, url))) > 1
    ):
        raise SensorgraphError(
            "give --dataset with --source and any --entity, or else --train, or else --from."
        )
    if each and (dataset or train or asset):
        raise SensorgraphError(
            "--each finds the assets and their files. Give no --train, --dataset or --asset."
        )
    if not train and (test or labels or (read and not (url or each))):
        raise SensorgraphError(
            "--test, --labels and --read need --train. Give the normal history too."
        )
    if not url and any(of_a_source.values()):
        raise SensorgraphError(
            "--table, --query, --topic, --node and their like need --from. Give the source too."
        )
    with tempfile.TemporaryDirectory() as scratch:
        if dataset and source:
            assets = scaffold.assets_from_dataset(dataset.lower(), source, entity or (), asset)
        elif train:
            others = {"test": test, "labels": labels}
            history = [
                local_copy(one, Path(scratch, f"train {number}"))
                for number, one in enumerate(train)
            ]
            later, marks = (
                local_copy(one, Path(scratch, part)) if one else None
                for part, one in others.items()
            )
            assets = [
                scaffold.asset_from_files(
                    asset or "plant", history, later, marks, read_options(read)
                )
            ]
        elif each and url:
            assets = connect.assets_by_key(
                each, url, of_a_source, read_options(read), Path(scratch), say
            )
        elif each:
            assets = fleet.assets_from_each(each, read_options(read))
        elif url:
            options = read_options(read)
            assets = [
                connect.asset_from_source(
                    asset or "plant", url, of_a_source, options, Path(scratch), say
                )
            ]
        else:
            assets = [
                (scaffold.asset_without_data if like else scaffold.simulated_asset)(
                    asset or "plant"
                )
            ]
        assets = [
            replace(new, settings={"like": like} | new.settings) if like else new for new in assets
        ]
        names = detectors and [name.strip() for name in detectors.split(",")]
        outer = scaffold.create(folder, assets, names, preset)
    say(
        f"{folder} has "
        f"{', '.join(new.name for new in assets)}"
        f"{' (simulated)' * ('simulate' in assets[0].settings)}."
    )
    if outer:
        say(f"It is part of the git repository {outer}. Commit it there.")
    collects = not like and assets[0].settings.get("source", {}).get("collect")
    if collects:
        say(
            f"The source has too little history, so the monitor collects {collects} of it first "
            "(`source.collect`)."
        )
    steps = ["run"] * (not collects) + ["monitor"] * bool(url)
    say(
        f"Next: cd {shlex.quote(str(folder))} && "
        f"{' && '.join(f'sensorgraph {step}' for step in steps)}"
    )


def run(
    workers: Workers = None,
    cluster: Cluster = None,
    no_promote: Annotated[
        bool, Option("--no-promote", help="Register nothing, and write what the gate would decide.")
    ] = False,
    assets: Assets = None,
) -> None:
    """Run the retraining flow: every stale stage, then the promotion gate and the report."""
    from sensorgraph.params import Params
    from sensorgraph.workspace.health import RETRAINING, LastRun
    from sensorgraph.workspace.production import why_held_back
    from sensorgraph_flows.scheduling.prefect_server import configured_url

    root = require_root()
    params = Params.load(root / "params.yaml")
    params.chosen_assets(assets)
    may_be_idle = (
        LastRun.load(AssetPaths(root, WHOLE_WORKSPACE), RETRAINING).ended and not no_promote
    )
    # A server of the user's own is told of every run.
    if may_be_idle and not (cluster or configured_url() or why_held_back(root, params.branch)):
        from sensorgraph_flows.pipeline.idle import run_if_idle

        if idle := run_if_idle(root, params, assets):
            for problem in idle[1].undelivered:
                logging.getLogger("sensorgraph").warning("%s", problem)
            return _show(root, idle[0])
    return _run_flow(root, workers, cluster, not no_promote, assets)


def _run_flow(
    root: Path, workers: int | None, cluster: str | None, promote: bool, assets: list[str] | None
) -> None:
    from sensorgraph_flows.scheduling.prefect_server import configured_url

    starts_a_server, failure = not configured_url(), None
    with running_a_flow(root, workers, cluster) as wait:
        from sensorgraph_flows.retraining import RunFailed, retrain

        if starts_a_server:
            _warm_up(root, runs_tasks=not (workers or cluster))
        wait()
        try:
            outcome = retrain(str(root), workers, cluster, promote, assets)
        except RunFailed as failed:
            outcome, failure = failed.outcome, failed
    _show(root, outcome)
    if failure:
        raise failure


def _warm_up(root: Path, runs_tasks: bool) -> None:
    """Load what the run will need, while Prefect's server starts.

    The run itself reports whatever fails.
    """
    from sensorgraph.registry.store import Registry

    registry = Registry(root)
    with suppress(SensorgraphError, OSError):
        for module in (
            ("dvc.repo", "mlflow.pyfunc", "great_expectations") if runs_tasks else ("dvc.repo",)
        ):
            import_module(module)
        if not registry.remote:
            with registry.client():
                pass


def _show(root: Path, outcome: "Outcome") -> None:
    from sensorgraph_flows.pipeline.run import DECISION_REPORT
    from sensorgraph_flows.pipeline.summary import HEADS, basis, cells, preview_sentences, sentences

    for asset, progress in (outcome.collecting | outcome.borrowing).items():
        say(f"{asset}: {progress}")
    if not outcome.ran and not outcome.failures and not outcome.collecting:
        say(
            "Nothing to do: no asset has drifted."
            if outcome.held
            else "Nothing to do: everything is up to date."
        )
    for asset, summary in (outcome.summaries | outcome.previews).items():
        say(f"\n{asset}{basis(summary)}")
        show_table(HEADS, map(cells, summary["detectors"]))
        say("\n".join((preview_sentences if outcome.held_back else sentences)(summary)))
        if asset in outcome.held:
            say("Its new data has not drifted, so it was not retrained.")
    if outcome.held_back:
        say(f"\nNothing was registered or promoted, as {outcome.held_back}.")
        say(f"For a pull request: {root / DECISION_REPORT}")
    elif outcome.summaries:
        say(f"\nModels, graphs and metrics: {root / 'artifacts'}")
        say(f"Report: {root / 'reports/index.html'} (open it with `sensorgraph report`)")


def upgrade(
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would change.")] = False,
) -> None:
    """Bring the workspace up to this release.

    Your own stages and comments in dvc.yaml stay. `run` does it too.
    """
    from sensorgraph.stages.link import link
    from sensorgraph.workspace.locks import run_lock
    from sensorgraph_flows.scaffolding.quoting import quote_for_dvc
    from sensorgraph_flows.scaffolding.upgrade import Upgrade

    root = require_root()
    with run_lock(root, "run"):
        planned = Upgrade.plan(root)
        if not dry_run:
            quote_for_dvc(root)
            planned.apply()
            link(root)
    say(planned.diff or "The workspace is up to date.")


def stage(
    name: str, asset: Annotated[str, Argument()] = "", detector: Annotated[str, Argument()] = ""
) -> None:
    """Run one stage. This is what dvc.yaml calls."""
    from sensorgraph.stages.link import link
    from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES
    from sensorgraph_flows.pipeline.stages import run_tracked

    root = require_root()
    link(root)
    if name == "configure":
        from sensorgraph.stages.configure import configure
        from sensorgraph_flows.scaffolding.upgrade import check_pipeline

        check_pipeline(root)
        configure(root)
    elif name in ASSET_STAGES + DETECTOR_STAGES:
        run_tracked(name, AssetPaths(root, asset, detector))
    elif name != "link":
        raise SensorgraphError(f"there is no stage {name!r}. See dvc.yaml.")
