"""The tuning flow: each trial is a Prefect task, and an MLflow run under that of the search."""

import hashlib
import json
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from prefect import flow, get_run_logger

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Json
from sensorgraph.detectors.search_spaces import SEARCH_SPACES, SearchSpace
from sensorgraph.detectors.settings import check_name, is_network, is_outside
from sensorgraph.evaluation.assessment import has_faults
from sensorgraph.incidents.review import Review
from sensorgraph.params import AssetSettings, Params
from sensorgraph.reading.raw import read_raw
from sensorgraph.registry.lineage import source_tags
from sensorgraph.registry.runs import LiveRun, Origin, flat
from sensorgraph.registry.store import Registry
from sensorgraph.stages import alone
from sensorgraph.stages.configure import code_fingerprint, seed
from sensorgraph.workspace.locks import run_lock
from sensorgraph.workspace.paths import AssetPaths, require_root
from sensorgraph_flows.runs.links import describe_flow_run
from sensorgraph_flows.runs.runners import Runner
from sensorgraph_flows.tuning.splits import CHOOSING, REPORTING, splits_of
from sensorgraph_flows.tuning.study import Study
from sensorgraph_flows.tuning.trial import Trial, run_trial

POLL_SECONDS = 0.02
# that a trial's result depends on
SECTIONS = {"read", "prepare", "sensors", "graph", "calibration", "evaluation"}


def search_space(params: Params, asset: str, detector: str) -> SearchSpace:
    """Return the detector's space, with what `tuning` adds or replaces.

    An empty list takes a parameter out.
    """
    if is_outside(check_name(detector)) and detector not in params.all_detectors:
        raise SensorgraphError(
            f"{detector} is not among the `detectors` of params.yaml. List it there first."
        )
    joined = SEARCH_SPACES.get(detector, {}) | params.assets[asset].tuning.get(detector, {})
    if not (space := {name: values for name, values in joined.items() if values}):
        raise SensorgraphError(
            f"{detector} has nothing to tune. Give its search space in params.yaml, under `tuning`."
        )
    return space


@flow(name="sensorgraph-tune", persist_result=False)
def tune(
    detector: str,
    workspace: str = ".",
    asset: str | None = None,
    trials: int = 20,
    seeds: int = 3,
    workers: int | None = None,
    cluster: str | None = None,
) -> Json:
    """Search a detector's parameters until the study has that many trials, and report the best over
    some seeds.
    """
    root = require_root(Path(workspace))
    params = Params.load(root / "params.yaml")
    paths = AssetPaths(root, params.only_asset(asset), detector)
    settings, space = params.assets[paths.asset], search_space(params, paths.asset, detector)
    links = describe_flow_run(f"tune {detector} for {paths.asset}", [paths.asset, detector])
    with (
        run_lock(root, f"tuning of {detector} for {paths.asset}"),
        Runner(workers, cluster, [settings.train]) as runner,
    ):
        search = Search(paths, settings, space, runner, links)
        with search.run.running():
            return search.report(search.choose(trials), seeds)


class Search:
    def __init__(
        self,
        paths: AssetPaths,
        settings: AssetSettings,
        space: SearchSpace,
        runner: Runner,
        links: dict[str, str],
    ) -> None:
        self.paths = paths
        self.settings = settings
        self.runner = runner
        self.folder = paths.private("tuning")
        self.study = self._opened(space)
        LiveRun(Registry(paths.root), self.study.notes.get("run")).end("KILLED")
        self.run = LiveRun(Registry(paths.root))
        self.run.start(paths.asset, f"tuning of {paths.detector}", links | source_tags(paths.root))
        self.study.note(run=self.run.id)
        self.origin = Origin(self.run.id, links)

    def choose(self, trials: int) -> Json:
        """Run the trials, and return the best one's parameters.

        There are none if the present ones are as good.
        """
        own_seed, numbers = self.settings.train.seed, {}
        (present,) = self._measured([Trial("present", CHOOSING, {}, own_seed)])

        def to_try() -> Iterator[Trial]:
            for number, parameters in self.study.to_try(trials):
                numbers[name := f"trial {number}"] = number
                yield Trial(name, CHOOSING, parameters, own_seed)

        failures = []
        for trial, value in self._results(to_try()):
            self.study.tell(
                numbers[trial.name], None if isinstance(value, SensorgraphError) else value
            )
            failures += [value] if isinstance(value, SensorgraphError) else []
        if not (finished := [one for one in self.study.results() if one["value"] is not None]):
            cause = f" The first: {failures[0]}" if failures else ""
            raise SensorgraphError(f"every trial failed. Check `tuning` in params.yaml.{cause}")
        best = max(finished, key=lambda one: one["value"])
        return dict(best["parameters"]) if best["value"] > present else {}

    def report(self, best: Json, seeds: int) -> Json:
        """Measure the present and the best parameters on the later rows, with seeds that the search
        did not use.
        """
        detector, first = self.paths.detector, self.settings.train.seed + 1
        own_seeds = range(
            first, first + (seeds if is_network(detector) or is_outside(detector) else 1)
        )
        finalists: dict[str, Json] = {"present": {}} | ({"tuned": best} if best else {})
        reported = {
            name: _spread(
                self._measured(
                    [Trial(f"{name}, seed {one}", REPORTING, own, one) for one in own_seeds]
                )
            )
            for name, own in finalists.items()
        }
        means = {
            f"{name}.{key}": own[key]
            for name, own in reported.items()
            for key in ("mean", "deviation")
        }
        self.run.log(flat({"parameters": best}), means)
        self.study.note(is_finished=True)
        return {
            "asset": self.paths.asset,
            "detector": detector,
            "metric": self.settings.promotion.metric,
            "rows": self.study.notes["rows"],
            "trials": self.study.results(),
            "parameters": ((self.settings.models or {}).get(detector) or {}) | best,
            "reported": reported,
        }

    def _opened(self, space: SearchSpace) -> Study:
        """Open the study, and prepare its rows if it is new."""
        paths, settings = AssetPaths(self.paths.root, self.paths.asset), self.settings
        seed(paths, settings)
        parts, detector = read_raw(paths.raw, settings.read), self.paths.detector
        depends_on = [
            settings.model_dump_json(include=SECTIONS),
            settings.detector(detector).model_dump_json(),
            settings.promotion.metric,
            code_fingerprint(paths.root, "evaluate", detector),
        ]
        study = Study.resumed(
            self.folder, space, settings.train.seed, depends_on, _digest(parts.values())
        )
        if "rows" not in study.notes:
            withholds = settings.retraining.exclude_alarms
            feedback = Review.load(paths).feedback(parts["train"], withholds)
            with alone():
                splits = splits_of(parts["train"], parts.get("test"), feedback, settings)
            for name, split in splits.items():
                split.save(self.folder / name)
            study.note(rows={name: _described(split.judged) for name, split in splits.items()})
        return study

    def _measured(self, trials: list[Trial]) -> list[float]:
        """Return the results of some trials outside the search.

        Each is run once in a study, and must not fail.
        """

        def key(trial: Trial) -> str:
            return json.dumps([trial.split, trial.parameters, trial.seed], sort_keys=True)

        for trial, value in self._results(
            trial for trial in trials if key(trial) not in self.study.notes
        ):
            if isinstance(value, SensorgraphError):
                raise value
            self.study.note(**{key(trial): value})
        return [self.study.notes[key(trial)] for trial in trials]

    def _results(self, trials: Iterator[Trial]) -> Iterator[tuple[Trial, float | SensorgraphError]]:
        """Run trials, and yield each as it ends.

        The next is only drawn when a worker is free for it.
        """
        running: list[tuple[Trial, Any]] = []
        while True:
            while len(running) < self.runner.slots and (trial := next(trials, None)):
                running.append((trial, self._submit(trial)))
            if not running:
                return
            while not (
                done := next((pair for pair in running if pair[1].wrapped_future.done()), None)
            ):
                time.sleep(POLL_SECONDS)
            running.remove(done)
            try:
                value = done[1].result()
            except SensorgraphError as error:
                value = error
            said = f"failed: {value}" if isinstance(value, SensorgraphError) else f"{value:.3f}"
            get_run_logger().info(f"{done[0].name}: {said}", extra={"is_step": True})
            yield done[0], value

    def _submit(self, trial: Trial) -> Any:
        task = run_trial.with_options(
            task_run_name=trial.name, tags=[self.paths.asset, self.paths.detector]
        )
        shared = {
            "paths": self.paths,
            "folder": self.folder,
            "settings": self.settings.model_dump(mode="json"),
        }
        on_gpu = self.settings.detector(self.paths.detector).may_use_a_gpu
        return self.runner.submit(task, {"trial": trial, "origin": self.origin, **shared}, on_gpu)


def _digest(parts: Iterable[Readings]) -> str:
    arrays = (
        array
        for part in parts
        for array in (part.clock, part.values, part.labels)
        if array is not None
    )
    return hashlib.sha256(
        b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)
    ).hexdigest()


def _described(rows: Readings) -> Json:
    first = rows.notes.get("first_row", 0) if rows.time is None else 0
    start, end = (rows.moment(first + tick) for tick in rows.clock[[0, -1]])
    return {"start": start, "end": end, "labels": "labelled" if has_faults(rows) else "injected"}


def _spread(values: list[float]) -> Json:
    return {
        "values": values,
        "mean": fmean(values),
        "deviation": stdev(values) if len(values) > 1 else None,
    }
