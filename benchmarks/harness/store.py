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
        text = file.read_text(encoding="utf-8") if file.exists() else ""
        self._is_cut_short = bool(text) and not text.endswith("\n")
        for line in text.splitlines():
            try:
                record = json.loads(line)
            except ValueError:  # a kill has cut it short, so its job runs again
                continue
            figures = record.pop("figures")
            self.figures[Key(**record)] = figures

    def add(self, key: Key, figures: Figures) -> None:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        with self.file.open("a", encoding="utf-8") as stream:
            stream.write("\n" if self._is_cut_short else "")
            stream.write(json.dumps(asdict(key) | {"figures": figures}, allow_nan=False) + "\n")
        self._is_cut_short = False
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
