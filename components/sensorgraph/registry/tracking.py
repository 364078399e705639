"""Log one MLflow run and one model version for each distinct result, with all it takes to rebuild them."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock

from sensorgraph.core.storage import MODEL_FORMAT, digest, read_json
from sensorgraph.core.types import Json
from sensorgraph.core.version import __version__
from sensorgraph.detectors.settings import is_network
from sensorgraph.registry.naming import COMMIT, claim
from sensorgraph.registry.pyfunc import package
from sensorgraph.registry.store import Registry, Version
from sensorgraph.workspace.git import ask_git
from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES, AssetPaths

RETENTION = "sensorgraph.retention"  # a tag; what an earlier release registered is dropped only by `prune`
LOGGED = ("graph.json", "graph.graphml", "metrics.json", "events.json", "precision_recall.csv")


def register(registry: Registry, paths: AssetPaths) -> Version:
    model = sorted((paths.artifacts / "model").iterdir())
    model_digest, result_digest = digest(model), digest([*model, paths.artifacts / "metrics.json"])
    # An asset's detectors may finish together, and would race to create its experiment and model.
    with FileLock(AssetPaths(paths.root, paths.asset).private("register.lock")), registry.client() as client:
        name = registry.name_of(paths.asset)
        claim(client, paths.root, name)
        alike = (version for version in registry.versions(paths.asset) if version.digest == model_digest)
        known = next(filter(registry.has_files, alike), None)
        experiment = _experiment(registry, client, name)
        runs = client.search_runs([experiment], f"tags.result = '{result_digest}' AND status = 'FINISHED'")
        runs = [run for run in runs if known or run.data.tags.get("has_model")]
        if known and runs:
            return known
        tags = {"detector": paths.detector, "digest": model_digest, "format": str(MODEL_FORMAT), **_lineage(paths)}
        tags[RETENTION] = "applies"
        run = runs[0] if runs else _log_run(client, experiment, paths, tags | {"result": result_digest}, not known)
        if known:
            return known
        source = f"{run.info.artifact_uri}/model"
        return Version.of(paths.asset, client.create_model_version(name, source, run.info.run_id, tags=tags))


def _experiment(registry: Registry, client: Any, name: str) -> str:
    found = client.get_experiment_by_name(name)
    if found is None:
        return str(client.create_experiment(name, registry.artifact_location(name)))
    if found.lifecycle_stage != "active":  # MLflow keeps a deleted one's name until `mlflow gc`
        client.restore_experiment(found.experiment_id)
    return str(found.experiment_id)


def _log_run(client: Any, experiment: str, paths: AssetPaths, tags: dict[str, str], with_model: bool) -> Any:
    from mlflow.entities import Metric, Param

    metrics = read_json(paths.artifacts / "metrics.json")
    words = {"labels": metrics["labels"], "simulated": str(metrics["simulated"]).lower()}
    run = client.create_run(
        experiment, tags=tags | words | ({"has_model": "true"} if with_model else {}), run_name=paths.detector
    )
    now, run_id = run.info.start_time, run.info.run_id
    figures = [Metric(name, value, now, 0) for name, value in metrics.items() if type(value) in (int, float)]
    for epoch in read_json(paths.artifacts / "trained/curve.json")["epochs"]:
        figures += [Metric(name, epoch[name], now, epoch["epoch"]) for name in ("train_loss", "validation_loss")]
    parameters: Json = {}
    stages = ASSET_STAGES + DETECTOR_STAGES
    for stage in stages[: stages.index("register")]:
        owner = paths if stage in DETECTOR_STAGES else AssetPaths(paths.root, paths.asset)
        settings = read_json(owner.settings(stage))
        parameters |= {f"code.{stage}": settings.pop("code")} | _flat(settings.get("detector", settings))
        if (timing := owner.private(f"{stage}.seconds.json")).exists():
            figures.append(Metric(f"seconds.{stage}", read_json(timing)["seconds"], now, 0))
    client.log_batch(run_id, figures, [Param(name, str(value)[:6000]) for name, value in parameters.items()])

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for file in LOGGED:
            shutil.copy(paths.artifacts / file, scratch)
        shutil.copy(paths.validation, scratch / "validation.json")
        for source in (paths.root / "params.yaml", paths.raw_pointer, paths.review, paths.references, paths.suite):
            if source.exists():
                copy = scratch / "workspace" / source.relative_to(paths.root)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(source, copy)
        if with_model and paths.trial in paths.fits:
            shutil.copytree(paths.trial.model, scratch / "trial")
        if with_model:
            about = read_json(paths.artifacts / "model/model.json", MODEL_FORMAT)
            # MLflow drops columns that the signature lacks, so it lists them as the asset's files spell them too.
            spellings = [
                c for part in read_json(paths.ingested / "reading.json").values() for c in part["other_columns"]
            ]
            package(
                paths.artifacts / "model",
                about["sensors"] + spellings,
                about["timing"]["interval"] is not None,
                is_network(paths.detector),
                scratch / "model",
            )
        client.log_artifacts(run_id, name)
    client.set_terminated(run_id)
    return run


def _flat(settings: Json) -> Json:
    flat: Json = {}
    for section, content in settings.items():
        entries = {f"{section}.{k}": v for k, v in content.items()} if isinstance(content, dict) else {section: content}
        flat |= {name: value if isinstance(value, str) else json.dumps(value) for name, value in entries.items()}
    return flat


def _lineage(paths: AssetPaths) -> dict[str, str]:
    tags = {
        "sensorgraph.version": __version__,
        COMMIT: ask_git(paths.root, "rev-parse", "HEAD") or "none",
        "dvc.history_md5": digest([paths.ingested / "history.parquet"]),
    }
    if paths.raw_pointer.exists():
        tags["dvc.raw_md5"] = yaml.safe_load(paths.raw_pointer.read_bytes())["outs"][0]["md5"]
    return tags
