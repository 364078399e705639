"""Say where a model came from: its code, its settings and its data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from sensorgraph.core.storage import digest, read_json
from sensorgraph.core.version import __version__
from sensorgraph.migrations.models import MODEL
from sensorgraph.registry.naming import BRANCH, COMMIT, DIRTY
from sensorgraph.registry.runs import flat
from sensorgraph.workspace.git import ask_git, branch_of, is_dirty
from sensorgraph.workspace.paths import ASSET_STAGES, AssetPaths
from sensorgraph.workspace.production import dvc_experiment, home_of

RAW = "dvc.raw_md5"
RELATIONS = "relation network"


def source_tags(root: Path) -> dict[str, str]:
    tags = {
        "sensorgraph.version": __version__,
        COMMIT: ask_git(root, "rev-parse", "HEAD") or "none",
    }
    if name := dvc_experiment():
        return tags | {"dvc.experiment": name}
    return tags | {BRANCH: branch_of(root) or "none", DIRTY: str(is_dirty(root)).lower()}


def data_tags(paths: AssetPaths) -> dict[str, str]:
    tags = {"dvc.history_md5": digest([paths.ingested / "history.parquet"])}
    if paths.raw_pointer.exists():
        tags[RAW] = yaml.safe_load(paths.raw_pointer.read_bytes())["outs"][0]["md5"]
    return tags


def owner_of(stage: str, paths: AssetPaths) -> AssetPaths:
    """Return the paths under which a stage runs: the asset's, or its detector's."""
    return AssetPaths(paths.root, paths.asset) if stage in ASSET_STAGES else paths


def parameters_of(paths: AssetPaths, stages: Sequence[str]) -> dict[str, str]:
    parameters: dict[str, str] = {}
    for stage in stages:
        settings = read_json(owner_of(stage, paths).settings(stage))
        parameters |= {f"code.{stage}": settings.pop("code")} | flat(
            settings.get("detector", settings)
        )
    return parameters


def run_name(paths: AssetPaths) -> str:
    """Name a training by its detector, the end of its history and any DVC experiment."""
    end = MODEL.read(paths.prepared / "preparation.json")["period"][1]
    name = (
        f"{paths.detector or RELATIONS}, to {end[:10] if isinstance(end, str) else f'row {end:,}'}"
    )
    return f"{name} ({experiment})" if (experiment := dvc_experiment()) else name


def data_sets(paths: AssetPaths) -> list[Any]:
    """Describe the history and any test data as MLflow's inputs, by DVC's hashes."""
    from mlflow.data.sources import LocalArtifactDatasetSource
    from mlflow.entities import Dataset, DatasetInput, InputTag

    inputs = []
    for part, folder, context in (("history", "train", "training"), ("test", "test", "evaluation")):
        if (file := paths.ingested / f"{part}.parquet").exists():
            source = LocalArtifactDatasetSource(
                str(AssetPaths(home_of(paths.root), paths.asset).raw / folder)
            )
            data_set = Dataset(f"{paths.asset} {part}", digest([file]), "local", source.to_json())
            inputs.append(DatasetInput(data_set, [InputTag("mlflow.data.context", context)]))
    return inputs
