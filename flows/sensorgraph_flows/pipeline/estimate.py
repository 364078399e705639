"""Estimate how long the rest of a run will take: as long as it did last time, at this run's
pace.
"""

import time
from collections.abc import Iterable
from pathlib import Path

from sensorgraph.core.storage import read_json
from sensorgraph.detectors.settings import is_network
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.pipeline.dag import Job

# Seconds, for a step that has never run.
USUAL = {
    "validate": 2.0,
    "relate": 4.0,
    "evaluate": 1.5,
    "register": 1.0,
    "promote": 3.0,
    "preview": 2.0,
}
OF_A_NETWORK = {"train": 20.0, "score": 3.0, "evaluate": 5.0, "register": 1.0}
OTHER = 0.3
SETTLING = 10  # seconds of work, before the pace so far counts for half


class Estimate:
    def __init__(self, root: Path, jobs: Iterable[Job]) -> None:
        self.root, self.start = root, time.monotonic()
        self.left: dict[Job, float | None] = dict.fromkeys(jobs)
        self.done = 0.0

    def skip(self, job: Job) -> None:
        del self.left[job]

    def finish(self, job: Job) -> None:
        self.done += self.left.pop(job) or self._expected(job)

    def seconds_left(self) -> float:
        expected = {job: seconds or self._expected(job) for job, seconds in self.left.items()}
        self.left |= expected
        return (
            sum(expected.values())
            * (time.monotonic() - self.start + SETTLING)
            / (self.done + SETTLING)
        )

    def _expected(self, job: Job) -> float:
        file = AssetPaths(self.root, job.asset, job.detector).private(f"{job.stage}.seconds.json")
        if file.exists():
            return float(read_json(file)["seconds"]) + OTHER
        return (OF_A_NETWORK if job.detector and is_network(job.detector) else USUAL).get(
            job.stage, OTHER
        )
