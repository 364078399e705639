"""Apply each asset's retention to the registry, DVC's cache and the scored files."""

import re
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sensorgraph.core.storage import read_json
from sensorgraph.core.time import SECOND, microseconds
from sensorgraph.params import Params
from sensorgraph.registry.lineage import RAW
from sensorgraph.registry.retention import Retention
from sensorgraph.registry.store import Registry, Version
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.retention.cache import HASH, DvcCache
from sensorgraph_flows.retention.pins import pin


@dataclass
class Pruned:
    versions: dict[str, list[int]] = field(default_factory=dict)
    runs: int = 0
    cached_files: int = 0
    cached_bytes: int = 0
    scored_files: int = 0


def prune(
    repo: Any,
    root: Path,
    params: Params,
    after: Collection[str] | None = None,
    dry_run: bool = False,
) -> Pruned:
    """Drop what retention does not keep. The caller holds the run's lock and DVC's.

    `after` are the assets that a run has worked on. Unless it is None, the others' versions are
    left alone, and so is whatever predates retention.
    """
    registry, cache, pruned = Registry(root), DvcCache(repo, root), Pruned()
    by_hand = after is None
    untouched = set[str]() if after is None else params.assets.keys() - after
    needed = _raw_data(registry.versions_of(untouched))
    for asset, settings in params.assets.items():
        paths, applies = AssetPaths(root, asset), by_hand or settings.retention.automatic
        old_scores = _old_scores(paths, settings.retention.scores) if applies else []
        pruned.scored_files += len(old_scores)
        if not dry_run:
            for file in old_scores:
                file.unlink()
        if asset in untouched:
            continue
        registered = (
            paths.artifacts / detector / "registration.json" for detector in settings.detectors
        )
        current = [read_json(file).get("digest", "") for file in registered if file.exists()]
        plan = Retention.plan(registry, asset, settings.retention, current, also_old=by_hand)
        needed |= _raw_data(plan.kept if applies else [*plan.kept, *plan.dropped])
        if not dry_run:
            pin(cache, paths, _raw_data(plan.protected))
        if applies:
            pruned.versions |= (
                {asset: [version.number for version in plan.dropped]} if plan.dropped else {}
            )
            pruned.runs += len(plan.runs)
            if not dry_run:
                plan.apply(registry)
    if by_hand or any(settings.retention.automatic for settings in params.assets.values()):
        spare = cache.spare(needed)
        pruned.cached_files, pruned.cached_bytes = len(spare), cache.size(spare)
        if not dry_run:
            cache.drop(spare)
    return pruned


def _raw_data(versions: Iterable[Version]) -> set[str]:
    names = {version.tags.get(RAW, "") for version in versions}
    return {name for name in names if re.fullmatch(HASH, name)}  # a tag can hold anything


def _old_scores(paths: AssetPaths, age: str | None) -> list[Path]:
    """List the files of scores that are older than `age`.

    Their records stay, or the incoming files would be scored again.
    """
    if age is None:
        return []
    oldest = time.time() - microseconds(age) / SECOND
    files = [*paths.scored.rglob("*.scores.csv"), *paths.scored.glob("live/*.parquet")]
    return [file for file in files if file.stat().st_mtime < oldest]
