"""Walk the DAG: hand each stale stage to the runner, commit what finishes, and end each asset with its gate."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Json
from sensorgraph.detectors.settings import is_network
from sensorgraph.params import Params
from sensorgraph.registry.store import Registry
from sensorgraph.stages.configure import configure
from sensorgraph.stages.link import link
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.pipeline.dag import Dag, Job, WorkFound
from sensorgraph_flows.pipeline.decision_cache import DecisionCache
from sensorgraph_flows.pipeline.estimate import Estimate
from sensorgraph_flows.pipeline.review import sync_verdicts

Submit = Callable[[Job, dict[str, Any], bool], Any]  # a job, its parameters, and whether it wants a GPU -> its future
POLL_SECONDS = 0.005


@dataclass
class Outcome:
    ran: list[Job] = field(default_factory=list)
    failures: dict[Job, str] = field(default_factory=dict)
    held: set[str] = field(default_factory=set)  # assets that wait for drift
    collecting: dict[str, str] = field(default_factory=dict)  # those that wait for a history, and how far they are
    summaries: dict[str, Json] = field(default_factory=dict)

    def failures_of(self, asset: str) -> list[str]:
        return sorted(f"{job}: {text}" for job, text in self.failures.items() if job.asset == asset)


class Driver:
    def __init__(
        self, root: Path, params: Params, dag: Dag, submit: Submit | None, say: Callable[..., None], outcome: Outcome
    ) -> None:
        self.root, self.params, self.dag, self.submit, self.say = root, params, dag, submit, say
        self.registry, self.outcome = Registry(root), outcome
        self.running: dict[Job, Any] = {}
        # Failed, held, or downstream of either.
        self.stopped = {*outcome.failures, *(Job("ingest", asset) for asset in outcome.collecting)}
        # Two steps consult the registry, and so belong to the flow and not to DVC.
        self.upstream = {job: set(before) for job, before in dag.upstream.items()}
        for asset in params.assets:
            self.upstream[Job("review", asset)] = {Job("validate", asset)}
            self.upstream[Job("prepare", asset)].add(Job("review", asset))
            self.upstream[Job("promote", asset)] = {Job("register", asset, name) for name in params.detectors}
        self.estimate = Estimate(root, self.upstream)

    def run(self) -> None:
        order = TopologicalSorter(self.upstream)
        order.prepare()
        while order.is_active():
            ready = order.get_ready()
            for job in ready:
                if not self._attempt(job, self._start):
                    order.done(job)
                    self.estimate.skip(job)
            finished = [job for job, future in self.running.items() if future.wrapped_future.done()]
            for job in finished:
                self._attempt(job, self._finish)
                order.done(job)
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
            self.outcome.failures[job] = str(error) if isinstance(error, SensorgraphError | OSError) else repr(error)
            self.say(f"{job}: failed")
            return False

    def _start(self, job: Job) -> bool:
        """Start a job if it is due, and return whether it now runs."""
        paths = AssetPaths(self.root, job.asset, job.detector)
        if job.stage == "promote":
            return self._start_gate(job)
        if {job, *self.upstream[job]} & self.stopped:
            self.stopped.add(job)
            return False
        if job.stage == "review":
            sync_verdicts(paths, self.params.assets[job.asset].retraining)
            is_due = self.dag.is_stale(Job("prepare", job.asset))
            return is_due and self._submit(job, paths=paths, settings=self._settings(job))
        if not self.dag.is_stale(job):
            return False
        outputs = self.dag.begin(job)
        if job.asset:
            on_gpu = job.stage == "train" and self.params.assets[job.asset].train.device != "cpu"
            return self._submit(
                job, on_gpu=on_gpu and is_network(job.detector), stage=job.stage, paths=paths, outputs=outputs
            )
        {"link": link, "configure": configure}[job.stage](self.root)
        self.dag.finish(job)
        return False

    def _challengers(self, asset: str) -> list[AssetPaths]:
        names = [name for name in self.params.detectors if Job("register", asset, name) not in self.stopped]
        failed_into_random = names == ["random"] and len(self.params.detectors) > 1
        return [] if failed_into_random else [AssetPaths(self.root, asset, name) for name in names]

    def _start_gate(self, job: Job) -> bool:
        decision = self._decision(job)
        all_paths = self._challengers(job.asset)
        if all_paths and not decision.stands(all_paths, self.registry):
            return self._submit(job, all_paths=all_paths, settings=self._settings(job))
        if decision.summary:
            self.outcome.summaries[job.asset] = decision.summary
        return False

    def _decision(self, job: Job) -> DecisionCache:
        return DecisionCache(AssetPaths(self.root, job.asset), self.params)

    def _settings(self, job: Job) -> Json:
        return self.params.assets[job.asset].model_dump(mode="json")

    def _submit(self, job: Job, on_gpu: bool = False, **parameters: Any) -> bool:
        if self.submit is None:
            raise WorkFound
        self.running[job] = self.submit(job, parameters, on_gpu)
        return True

    def _finish(self, job: Job) -> bool:
        self.estimate.finish(job)
        result = self.running.pop(job).result()
        if job.stage == "review":
            if self._decision(job).waits_for_drift(result):
                self.stopped.add(job)
                self.outcome.held.add(job.asset)
            return True
        if job.stage == "promote":
            self.outcome.summaries[job.asset] = result
            self._decision(job).remember(self._challengers(job.asset), self.registry, result)
        else:
            self.dag.finish(job)
        self.outcome.ran.append(job)
        self.say(str(job), extra={"seconds_left": self.estimate.seconds_left()})
        return True
