"""Choose which of an asset's versions and runs to keep, and drop the rest."""

import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from sensorgraph.registry.settings import RetentionSettings
from sensorgraph.registry.store import CHAMPION, Registry, Version
from sensorgraph.registry.tracking import RETENTION


@dataclass(frozen=True)
class Retention:
    protected: list[Version]  # those with an alias, and the champions that a rollback leads to
    kept: list[Version]  # with those
    dropped: list[Version]
    runs: list[Any]  # to drop

    @classmethod
    def plan(
        cls, registry: Registry, asset: str, settings: RetentionSettings, current: Collection[str], also_old: bool
    ) -> "Retention":
        """Choose what to keep and what to drop.

        `current` are the digests of the workspace's models. `also_old` includes what earlier releases registered.
        """
        versions, aliases = {version.number: version for version in registry.versions(asset)}, registry.aliases(asset)
        protected, number = set(aliases.values()), aliases.get(CHAMPION, 0)
        for _ in range(settings.champions):
            number = int(versions[number].tags.get("replaced") or 0) if number in versions else 0
            if number in versions:
                protected.add(number)
        newest = sorted(versions, reverse=True)[: settings.versions]

        def may_go(version: Version) -> bool:
            is_ours = version.digest and (also_old or RETENTION in version.tags)
            return bool(is_ours) and version.number not in {*protected, *newest} and version.digest not in current

        dropped = list(filter(may_go, versions.values()))
        kept = [version for version in versions.values() if version not in dropped]
        runs = _spare_runs(registry, asset, kept, also_old)
        return cls([versions[number] for number in sorted(protected)], kept, dropped, runs)

    def apply(self, registry: Registry) -> None:
        from mlflow.exceptions import MlflowException
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        with registry.client() as client:
            for version in self.dropped:
                client.delete_model_version(version.name, str(version.number))
            for run in self.runs:
                with suppress(MlflowException, NotImplementedError):  # then they are left to `mlflow gc`
                    get_artifact_repository(run.info.artifact_uri, tracking_uri=registry.uri).delete_artifacts()
                client.delete_run(run.info.run_id)
                if not registry.remote:  # nobody else will run `mlflow gc` on the workspace's own store
                    client._tracking_client.store._hard_delete_run(run.info.run_id)
                    shutil.rmtree(Path(url2pathname(urlparse(run.info.artifact_uri).path)).parent, ignore_errors=True)


def _spare_runs(registry: Registry, asset: str, kept: list[Version], also_old: bool) -> list[Any]:
    """List our runs, except each kept version's own run and its latest evaluation."""
    with registry.client() as client:
        experiment = client.get_experiment_by_name(registry.name_of(asset))
        runs = client.search_runs([experiment.experiment_id], max_results=10_000) if experiment else []  # newest first
    latest = {run.data.tags.get("digest"): run.info.run_id for run in reversed(runs)}
    needed = {run_id for version in kept for run_id in (version.run_id, latest.get(version.digest))}
    ours = (run for run in runs if "result" in run.data.tags and (also_old or RETENTION in run.data.tags))
    return [run for run in ours if run.info.run_id not in needed]
