"""Store results by their code, case, variant and seed."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.harness.fingerprints import protocol_fingerprint
from benchmarks.harness.suite import Figures, Job, Result, Results, Suite


@dataclass(frozen=True)
class Key:
    """Names a result within the store of one state of the product's code."""

    protocol: str
    case: str
    variant: str
    seed: int


def keyed_jobs(suite: Suite, data: Path, seeds: int) -> dict[Key, Job]:
    return {
        Key(protocol_fingerprint(job.measure, data), job.case, job.variant, seed): job
        for seed in range(seeds)
        for job in suite.jobs(data, seed)
    }


class Store:
    """A file with one line of JSON for each result.

    Lines are only ever appended, so a run that is killed loses no more than its unfinished jobs.
    """

    def __init__(self, file: Path) -> None:
        self.file = file
        self.figures: dict[Key, Figures] = {}
        for line in file.read_text(encoding="utf-8").splitlines() if file.exists() else ():
            try:
                record = json.loads(line)
            except ValueError:  # a kill has cut it short, so its job runs again
                continue
            figures = record.pop("figures")
            self.figures[Key(**record)] = figures

    def add(self, key: Key, figures: Figures) -> None:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        is_cut_short = self.file.exists() and not self.file.read_bytes().endswith(b"\n")
        with self.file.open("a", encoding="utf-8") as stream:
            stream.write("\n" if is_cut_short else "")
            stream.write(json.dumps(asdict(key) | {"figures": figures}, allow_nan=False) + "\n")
        self.figures[key] = figures

    def results(self, keys: Iterable[Key]) -> Results:
        """Return the results that it has for some keys."""
        return Results(
            [
                Result(key.case, key.variant, key.seed, self.figures[key])
                for key in keys
                if key in self.figures
            ]
        )
