"""Walk the DAG: hand each stale stage to the runner, commit what finishes, and end each asset with
its gate.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Json
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.stages.configure import configure
from sensorgraph.stages.link import link
from sensorgraph.stages.unused import is_unused, write_empty_outputs
from sensorgraph.workspace.paths import TRAINING_STAGES, AssetPaths
from sensorgraph_flows.pipeline.dag import Dag, Job, WorkFound
from sensorgraph_flows.pipeline.decision_cache import DecisionCache
from sensorgraph_flows.pipeline.estimate import Estimate
from sensorgraph_flows.pipeline.parent_runs import ParentRuns
from sensorgraph_flows.pipeline.review import sync_verdicts
from sensorgraph_flows.pipeline.sisters import is_borrowed_model_current
from sensorgraph_flows.pipeline.stages import clear
from sensorgraph_flows.pipeline.summary import asset_report

POLL_SECONDS = 0.005
GATES = ("promote", "preview")  # an asset's last step, in a live run and in one that is held back


@dataclass(frozen=True)
class Flow:
    """What the driver needs of the flow that it runs in."""

    # A job, its parameters, whether it wants a GPU, and the futures that it follows -> its future
    submit: Callable[[Job, dict[str, Any], bool, Sequence[Any]], Any]
    say: Callable[..., None]
    links: Mapping[str, str]  # tags that lead from MLflow to the flow's run


@dataclass
class Outcome:
    assets: list[str]  # that the run is about
    held_back: str | None = None  # why it might not register or promote
    ran: list[Job] = field(default_factory=list)
    failures: dict[Job, str] = field(default_factory=dict)
    held: set[str] = field(default_factory=set)  # assets that wait for drift
    # those that wait for a history, and how far they are
    collecting: dict[str, str] = field(default_factory=dict)
    # those that a sister's model watches, and until when
    borrowing: dict[str, str] = field(default_factory=dict)
    summaries: dict[str, Json] = field(default_factory=dict)
    previews: dict[str, Json] = field(default_factory=dict)  # in their place, if it was held back
    # by asset, the id of its retraining in MLflow
    runs: dict[str, str] = field(default_factory=dict)

    def failures_of(self, asset: str) -> list[str]:
        return sorted(f"{job}: {text}" for job, text in self.failures.items() if job.asset == asset)

    def report_of(self, asset: str) -> str:
        return asset_report(
            asset, self.summaries.get(asset), self.previews.get(asset), self.failures_of(asset)
        )


class Driver:
    def __init__(
        self, root: Path, params: Params, dag: Dag, flow: Flow | None, outcome: Outcome
    ) -> None:
        self.root, self.params, self.dag, self.flow = root, params, dag, flow
        self.registry, self.outcome, self.is_live = Registry(root), outcome, not outcome.held_back
        self.parents = ParentRuns(root, self.registry, flow.links if flow else {})
        self.running: dict[Job, Any] = {}
        self.finished: dict[Job, Any] = {}  # their futures
        # Failed, held, or downstream of either.
        self.stopped = {*outcome.failures, *(Job("ingest", asset) for asset in outcome.collecting)}
        self.stopped |= {Job("validate", asset) for asset in outcome.borrowing}
        chosen = {"", *outcome.assets}
        self.upstream = {
            job: set(before) for job, before in dag.upstream.items() if job.asset in chosen
        }
        for asset in outcome.assets:
            self._add_registry_steps(asset)
        self.estimate = Estimate(root, self.upstream)

    def _add_registry_steps(self, asset: str) -> None:
        """Add the steps that consult the registry, and so belong to the flow and not to DVC."""
        settings, gate = self.params.assets[asset], "promote" if self.is_live else "preview"
        self.upstream[Job("review", asset)] = {Job("validate", asset)}
        self.upstream[Job("prepare", asset)].add(Job("review", asset))
        self.upstream[Job(gate, asset)] = {
            Job("register", asset, name) for name in settings.detectors
        }
        if asset in self.outcome.borrowing and self.is_live:
            sisters = (
                [Job(gate, settings.like)]
                if settings.like and settings.like in self.outcome.assets
                else []
            )
            self.upstream[Job("borrow", asset)] = {Job("ingest", asset), *sisters}

    def run(self) -> None:
        for asset in self.outcome.assets:
            self.parents.end_abandoned(asset)
        try:
            self._walk()
        finally:
            self.parents.end_all_as_killed()

    def _walk(self) -> None:
        order = TopologicalSorter(self.upstream)
        order.prepare()
        while order.is_active():
            ready = order.get_ready()
            for job in ready:
                if not self._attempt(job, self._start):
                    order.done(job)
                    self._end_asset_after(job)
                    self.estimate.skip(job)
            finished = [job for job, future in self.running.items() if future.wrapped_future.done()]
            for job in finished:
                self._attempt(job, self._finish)
                order.done(job)
                self._end_asset_after(job)
            self.dag.flush(only_if_due=True)
            if not ready and not finished:
                time.sleep(POLL_SECONDS)

    def _attempt(self, job: Job, step: Callable[[Job], bool]) -> bool:
        try:
            return step(job)
        except Exception as error:  # one asset's or detector's failure must not stop the others
            if not job.asset or isinstance(error, WorkFound):
                raise
            self.stopped.add(job)
            self.outcome.failures[job] = (
                str(error) if isinstance(error, SensorgraphError | OSError) else repr(error)
            )
            self._say(f"{job}: failed")
            return False

    def _end_asset_after(self, job: Job) -> None:
        """End the asset's run in MLflow, if this was its last job."""
        if job.stage not in GATES or job.asset not in self.parents.runs:
            return
        asset, outcome = job.asset, self.outcome
        decision = (
            outcome.summaries[asset]["decision"] if self.is_live and job in outcome.ran else "none"
        )
        status = "FAILED" if outcome.failures_of(asset) else "FINISHED"
        if run := self.parents.end(asset, status, outcome.report_of(asset), decision):
            outcome.runs[asset] = run

    def _start(self, job: Job) -> bool:
        """Start a job if it is due, and return whether it now runs."""
        paths = AssetPaths(self.root, job.asset, job.detector)
        if job.stage in GATES:
            return self._start_gate(job)
        if job.stage == "borrow":
            return self._start_borrowing(job, paths)
        if {job, *self.upstream[job]} & self.stopped:
            self.stopped.add(job)
            return False
        if job.stage == "review":
            sync_verdicts(paths, self.params.assets[job.asset].retraining, self.is_live)
            is_due = self.dag.is_stale(Job("prepare", job.asset))
            return is_due and self._submit(
                job, paths=paths, settings=self._settings(job), is_live=self.is_live
            )
        if not self.dag.is_stale(job):
            return False
        outputs = self.dag.begin(job)
        if job.asset and not is_unused(job.stage, paths):
            return self._submit(
                job,
                self._may_use_a_gpu(job),
                paths=paths,
                stage=job.stage,
                outputs=outputs,
                options=self._options(job),
            )
        if job.asset:
            clear(outputs)
            write_empty_outputs(job.stage, paths)
        else:
            {"link": link, "configure": configure}[job.stage](self.root)
        self.dag.finish(job)
        return False

    def _may_use_a_gpu(self, job: Job) -> bool:
        settings = self.params.assets[job.asset]
        if job.stage == "relate":
            return settings.train.device != "cpu"
        return job.stage == "train" and settings.detector(job.detector).may_use_a_gpu

    def _start_borrowing(self, job: Job, paths: AssetPaths) -> bool:
        settings = self.params.assets[job.asset]
        if self.outcome.failures_of(job.asset):
            return False
        sync_verdicts(paths, settings.retraining, self.is_live)
        is_due = not is_borrowed_model_current(self.registry, paths, settings)
        return is_due and self._submit(job, paths=paths, settings=self._settings(job))

    def _options(self, job: Job) -> Json:
        if self.flow is None or job.stage not in (*TRAINING_STAGES, "register"):
            return {}
        origin = self.parents.origin_for(job.asset)
        return (
            {"origin": origin}
            if job.stage in TRAINING_STAGES
            else {"origin": origin, "registers": self.is_live}
        )

    def _challengers(self, asset: str) -> list[AssetPaths]:
        detectors = self.params.assets[asset].detectors
        names = [name for name in detectors if Job("register", asset, name) not in self.stopped]
        failed_into_random = names == ["random"] and len(detectors) > 1
        return [] if failed_into_random else [AssetPaths(self.root, asset, name) for name in names]

    def _start_gate(self, job: Job) -> bool:
        decision = self._decision(job)
        all_paths = self._challengers(job.asset)
        if all_paths and not (self.is_live and decision.stands(all_paths, self.registry)):
            return self._submit(job, all_paths=all_paths, settings=self._settings(job))
        if decision.summary and self.is_live:
            self.outcome.summaries[job.asset] = decision.summary
        return False

    def _decision(self, job: Job) -> DecisionCache:
        return DecisionCache(AssetPaths(self.root, job.asset), self.params)

    def _settings(self, job: Job) -> Json:
        return self.params.assets[job.asset].model_dump(mode="json")

    def _submit(self, job: Job, on_gpu: bool = False, **parameters: Any) -> bool:
        if self.flow is None:
            raise WorkFound
        after = [self.finished[before] for before in self.upstream[job] if before in self.finished]
        self.running[job] = self.flow.submit(job, parameters, on_gpu, after)
        return True

    def _say(self, text: str, **extra: float) -> None:
        if self.flow:
            self.flow.say(text, extra={"is_step": True, **extra})

    def _finish(self, job: Job) -> bool:
        self.estimate.finish(job)
        self.finished[job] = self.running.pop(job)
        result = self.finished[job].result()
        if job.stage == "review":
            if self.is_live and self._decision(job).waits_for_drift(result):
                self.stopped.add(job)
                self.outcome.held.add(job.asset)
            return True
        if job.stage == "promote":
            self.outcome.summaries[job.asset] = result
            self._decision(job).remember(self._challengers(job.asset), self.registry, result)
        elif job.stage == "preview":
            self.outcome.previews[job.asset] = result
        elif job.stage != "borrow":
            self.dag.finish(job)
        self.outcome.ran.append(job)
        self._say(str(job), seconds_left=self.estimate.seconds_left())
        return True
