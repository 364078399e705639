"""Keep one MLflow run for each asset's retraining, with its detectors' runs nested under it."""

import time
from collections.abc import Mapping
from pathlib import Path

from sensorgraph.core.storage import read_json, write_json
from sensorgraph.registry.lineage import source_tags
from sensorgraph.registry.runs import NOTE, LiveRun, Origin
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.paths import AssetPaths


class ParentRuns:
    def __init__(self, root: Path, registry: Registry, tags: Mapping[str, str]) -> None:
        """`tags` lead to the flow's run."""
        self.root, self.registry, self.tags = root, registry, tags
        self.runs: dict[str, LiveRun] = {}

    def origin_for(self, asset: str) -> Origin:
        """Start the asset's run, unless it has been. Most runs train only some assets."""
        if asset not in self.runs:
            self.runs[asset] = run = LiveRun(self.registry)
            run.start(
                asset,
                time.strftime("retraining, %Y-%m-%d %H:%M"),
                {**self.tags, **source_tags(self.root)},
            )
            write_json(self._note(asset), {"id": run.id})
        return Origin(self.runs[asset].id, self.tags)

    def end(self, asset: str, status: str, report: str, decision: str) -> str | None:
        """End the asset's run, with a report in Markdown as its description.

        Returns its id, unless MLflow failed.
        """
        description = "\n\n".join(filter(None, [self.tags.get(NOTE), report]))
        self.runs[asset].log(tags={NOTE: description, "decision": decision})
        return self._ended(asset, status).id

    def end_all_as_killed(self) -> None:
        for asset in list(self.runs):
            self._ended(asset, "KILLED")

    def end_abandoned(self, asset: str) -> None:
        """End the run that a killed process has left, if there is one."""
        if self._note(asset).exists():
            self.runs[asset] = LiveRun(self.registry, read_json(self._note(asset))["id"])
            self._ended(asset, "KILLED")

    def _ended(self, asset: str, status: str) -> LiveRun:
        (run := self.runs.pop(asset)).end(status)
        self._note(asset).unlink()
        return run

    def _note(self, asset: str) -> Path:
        return AssetPaths(self.root, asset).private("retraining run.json")
