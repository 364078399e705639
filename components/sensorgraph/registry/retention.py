"""Choose which of an asset's versions to keep, and drop the rest with their files.

Runs keep all their figures.
"""

import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from sensorgraph.migrations.registry import predates_retention
from sensorgraph.registry.runs import log_to
from sensorgraph.registry.settings import RetentionSettings
from sensorgraph.registry.store import CHAMPION, DROPPED_VERSION, Registry, Version
from sensorgraph.registry.tracking import HAS_MODEL

FILES_DROPPED = "files_dropped"


@dataclass(frozen=True)
class Retention:
    protected: list[Version]  # those with an alias, and the champions that a rollback leads to
    kept: list[Version]  # with those
    dropped: list[Version]
    runs: list[Any]  # whose files go

    @classmethod
    def plan(
        cls,
        registry: Registry,
        asset: str,
        settings: RetentionSettings,
        current: Collection[str],
        also_old: bool,
    ) -> "Retention":
        """Choose what to keep and what to drop.

        `current` are the digests of the workspace's models. `also_old` includes the versions and
        runs that predate retention.
        """
        versions = {version.number: version for version in registry.versions(asset)}
        aliases = registry.aliases(asset)
        protected, number = set(aliases.values()), aliases.get(CHAMPION, 0)
        for _ in range(settings.champions):
            number = int(versions[number].tags.get("replaced") or 0) if number in versions else 0
            if number in versions:
                protected.add(number)
        newest = sorted(versions, reverse=True)[: settings.versions]

        def may_go(version: Version) -> bool:
            is_ours = version.digest and (also_old or not predates_retention(version.tags))
            return (
                bool(is_ours)
                and version.number not in {*protected, *newest}
                and version.digest not in current
            )

        dropped = list(filter(may_go, versions.values()))
        kept = [version for version in versions.values() if version not in dropped]
        runs = _spare_runs(registry, asset, kept, settings.versions, also_old)
        return cls([versions[number] for number in sorted(protected)], kept, dropped, runs)

    def apply(self, registry: Registry) -> None:
        """Drop the versions, and the runs' files. A version's decisions move to its run."""
        with registry.client() as client:
            for version in self.dropped:
                if registry.has_files(version):
                    log_to(
                        client,
                        version.run_id,
                        tags=version.tags | {DROPPED_VERSION: str(version.number)},
                    )
                client.delete_model_version(version.name, str(version.number))
            for run in self.runs:
                # so that it is not registered again
                log_to(client, run.info.run_id, tags={HAS_MODEL: ""})
                _drop_files(registry, run)
                log_to(client, run.info.run_id, tags={FILES_DROPPED: "true"})


def _spare_runs(
    registry: Registry, asset: str, kept: list[Version], newest: int, also_old: bool
) -> list[Any]:
    """List our runs whose files can go: all but each kept version's own, its latest evaluation, and
    the `newest`.
    """
    with registry.client() as client:
        runs = registry.runs(
            client, asset, f"tags.result IS NOT NULL AND tags.{FILES_DROPPED} IS NULL"
        )
    latest = {run.data.tags.get("digest"): run.info.run_id for run in reversed(runs)}
    needed = {run_id for version in kept for run_id in (version.run_id, latest.get(version.digest))}
    return [
        run
        for run in runs[newest:]
        if run.info.run_id not in needed and (also_old or not predates_retention(run.data.tags))
    ]


def _drop_files(registry: Registry, run: Any) -> None:
    from mlflow.exceptions import MlflowException
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    if registry.remote:
        with suppress(MlflowException, NotImplementedError):  # a server may not allow it
            get_artifact_repository(
                run.info.artifact_uri, tracking_uri=registry.uri
            ).delete_artifacts()
    else:
        shutil.rmtree(
            Path(url2pathname(urlparse(run.info.artifact_uri).path)).parent, ignore_errors=True
        )
