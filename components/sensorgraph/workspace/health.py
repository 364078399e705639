"""Record how a workspace's runs have ended."""

import time
from dataclasses import asdict, dataclass

from sensorgraph.core.storage import read_json, write_json
from sensorgraph.workspace.paths import AssetPaths

RETRAINING, SCORING, MONITOR = "run", "scoring run", "monitor"  # also the names of their locks


@dataclass
class LastRun:
    """The last run of one kind, for an asset or for the whole workspace.

    Times are seconds since 1970.
    """

    started: float | None = None
    ended: float | None = None  # None while it runs, or if it was killed
    succeeded: float | None = None  # when the last good one ended
    failure: str | None = None
    flow_run: str | None = None  # its id in Prefect
    overdue: float | None = None  # by when its schedule must have run it again

    @classmethod
    def load(cls, paths: AssetPaths, kind: str) -> "LastRun":
        file = paths.private(f"last {kind}.json")
        return cls(**read_json(file)) if file.exists() else cls()

    def save(self, paths: AssetPaths, kind: str) -> None:
        write_json(paths.private(f"last {kind}.json"), asdict(self))

    def end(self, failure: str | None) -> None:
        self.ended, self.failure = time.time(), failure
        self.succeeded = self.succeeded if failure else self.ended
