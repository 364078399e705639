"""Track each training as an MLflow run, with all that it takes to rebuild it.

Registering it is a step of its own.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from sensorgraph.core.storage import digest, read_json, write_json
from sensorgraph.migrations.models import MODEL
from sensorgraph.migrations.registry import RETENTION
from sensorgraph.registry.card import model_card
from sensorgraph.registry.lineage import (
    data_sets,
    data_tags,
    owner_of,
    parameters_of,
    run_name,
    source_tags,
)
from sensorgraph.registry.naming import claim
from sensorgraph.registry.pyfunc import package
from sensorgraph.registry.runs import NOTE, LiveRun, Origin, experiment_of, log_to
from sensorgraph.registry.store import Registry, Version, existing_run
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES, AssetPaths

HAS_MODEL = "has_model"
LIKE = "like"  # a tag of a borrowed model, with the sister and its version
LOGGED = ("graph.json", "graph.graphml", "metrics.json", "events.json", "precision_recall.csv")
UP_TO_TRAINING = (*ASSET_STAGES, "train")
UP_TO_EVALUATION = (*ASSET_STAGES, *DETECTOR_STAGES[:-1])


@contextmanager
def tracked_training(run: LiveRun, paths: AssetPaths, origin: Origin = Origin()) -> Iterator[None]:
    """Start a run with a training, and leave word of it for `track`, which adds the results."""
    if (note := paths.private("run.json")).exists():
        LiveRun(run.registry, read_json(note)["id"]).end("KILLED")
    # A network says where it really trains.
    tags = _tags(paths) | origin.to_tags() | {"device": "cpu"}
    run.start(paths.asset, run_name(paths), tags, parameters_of(paths, UP_TO_TRAINING))
    write_json(note, {"id": run.id, "inputs": _training_inputs(paths)})
    with run.running():
        yield


@contextmanager
def tracked_relations(run: LiveRun, paths: AssetPaths, origin: Origin = Origin()) -> Iterator[None]:
    """Follow the training of an asset's relation network in a run of its own."""
    if (note := paths.private("relations-run.json")).exists():
        LiveRun(run.registry, read_json(note)["id"]).end("KILLED")
    tags = source_tags(paths.root) | data_tags(paths) | origin.to_tags() | {RETENTION: "applies"}
    run.start(paths.asset, run_name(paths), tags, parameters_of(paths, ASSET_STAGES))
    write_json(note, {"id": run.id})
    with run.running():
        yield


def track(registry: Registry, paths: AssetPaths, origin: Origin = Origin()) -> Any:
    """Log a detector's results, once for the same content, and return their run.

    The registry stays as it is.
    """
    with _one_at_a_time(paths), registry.client() as client:
        return _tracked(
            registry, client, paths, origin, is_registered=bool(registered(registry, paths))
        )


def register(registry: Registry, paths: AssetPaths, origin: Origin = Origin()) -> Version:
    """Track a detector's results, and return the version of its model, which is added if it is
    new.
    """
    with _one_at_a_time(paths), registry.client() as client:
        claim(client, paths.root, name := registry.name_of(paths.asset))
        known = registered(registry, paths)
        run = _tracked(registry, client, paths, origin, is_registered=bool(known))
        if known:
            return known
        source, card = f"{run.info.artifact_uri}/model", run.data.tags.get(NOTE)
        tags = _tags(paths) | {"digest": model_digest(paths)}
        added = client.create_model_version(
            name, source, run.info.run_id, tags=tags, description=card
        )
        return Version.of(paths.asset, added)


def register_borrowed(
    registry: Registry, paths: AssetPaths, model: Model, sister: Version
) -> Version:
    """Return the version of a model that was made from a sister's, which is added if it is new."""
    with (
        _one_at_a_time(paths),
        registry.client() as client,
        tempfile.TemporaryDirectory() as scratch,
    ):
        claim(client, paths.root, name := registry.name_of(paths.asset))
        model.save(folder := Path(scratch, "model"))
        own = digest(sorted(folder.iterdir()))
        if known := _with_digest(registry, paths.asset, own):
            return known
        card = f"The model of {sister.asset}, {sister}, adjusted to the levels of {paths.asset}."
        tags = {
            "detector": sister.detector,
            "format": str(MODEL.version),
            RETENTION: "applies",
            "digest": own,
        }
        tags |= source_tags(paths.root) | {LIKE: f"{sister.asset} {sister.number}"}
        experiment = experiment_of(registry, client, paths.asset)
        run = client.create_run(
            experiment, tags=tags | {NOTE: card}, run_name=f"like {sister.asset}"
        ).info
        package(folder, model, [], Path(scratch, "packaged"))
        client.log_artifacts(run.run_id, str(Path(scratch, "packaged")), "model")
        log_to(client, run.run_id, tags={"result": own, HAS_MODEL: "true"})
        client.set_terminated(run.run_id)
        added = client.create_model_version(
            name, f"{run.artifact_uri}/model", run.run_id, tags=tags, description=card
        )
        return Version.of(paths.asset, added)


def registered(registry: Registry, paths: AssetPaths) -> Version | None:
    """Return the version that has the very same model, if there is one."""
    return _with_digest(registry, paths.asset, model_digest(paths))


def _with_digest(registry: Registry, asset: str, own: str) -> Version | None:
    return next(
        (one for one in registry.versions(asset) if one.digest == own and registry.has_files(one)),
        None,
    )


def model_digest(paths: AssetPaths) -> str:
    return digest(_model_files(paths))


def _model_files(paths: AssetPaths) -> list[Path]:
    return sorted((paths.artifacts / "model").iterdir())


def _one_at_a_time(paths: AssetPaths) -> FileLock:
    """An asset's detectors may finish together, and would race to create its registered model."""
    return FileLock(AssetPaths(paths.root, paths.asset).private("register.lock"))


def _tags(paths: AssetPaths) -> dict[str, str]:
    own = {"detector": paths.detector, "format": str(MODEL.version), RETENTION: "applies"}
    return own | source_tags(paths.root) | data_tags(paths)


def _training_inputs(paths: AssetPaths) -> str:
    settings = (owner_of(stage, paths).settings(stage) for stage in UP_TO_TRAINING)
    return digest(
        [*settings, paths.prepared / "preparation.json", paths.ingested / "history.parquet"]
    )


def _tracked(
    registry: Registry, client: Any, paths: AssetPaths, origin: Origin, is_registered: bool
) -> Any:
    """Return the run that has these results and, unless a version has it, the model."""
    result = digest([*_model_files(paths), paths.artifacts / "metrics.json"])
    experiment = experiment_of(registry, client, paths.asset)
    if (run_id := _run_of_training(client, paths, experiment)) is None:
        earlier = client.search_runs(
            [experiment], f"tags.result = '{result}' AND status = 'FINISHED'"
        )
        if usable := [run for run in earlier if is_registered or run.data.tags.get(HAS_MODEL)]:
            return usable[0]
        run_id = client.create_run(
            experiment, tags=origin.to_tags(), run_name=run_name(paths)
        ).info.run_id
        for figures in read_json(paths.artifacts / "trained/curve.json")["epochs"]:
            log_to(client, run_id, metrics=figures)
    _log_results(client, run_id, paths, with_model=not is_registered)
    # Last, as these say that the run is whole.
    whole = {"result": result, "digest": model_digest(paths)} | (
        {} if is_registered else {HAS_MODEL: "true"}
    )
    log_to(client, run_id, tags=whole)
    client.set_terminated(run_id)
    return client.get_run(run_id)


def _run_of_training(client: Any, paths: AssetPaths, experiment: str) -> str | None:
    """Return the run that was started with this training, if it still waits for its results."""
    if not (file := paths.private("run.json")).exists():
        return None
    note = read_json(file)
    run = (
        existing_run(client, note["id"])
        if note["id"] and note["inputs"] == _training_inputs(paths)
        else None
    )
    if run is None or (run.info.status, run.info.experiment_id) != ("FINISHED", experiment):
        return None
    file.unlink()
    return str(note["id"])


def _log_results(client: Any, run_id: str, paths: AssetPaths, with_model: bool) -> None:
    metrics = read_json(paths.artifacts / "metrics.json")
    model = Model.load(paths.artifacts / "model")
    timings = {
        stage: owner_of(stage, paths).private(f"{stage}.seconds.json") for stage in UP_TO_EVALUATION
    }
    seconds = {
        f"seconds.{stage}": read_json(file)["seconds"]
        for stage, file in timings.items()
        if file.exists()
    }
    card = model_card(paths.asset, model, metrics)
    words = {
        "labels": metrics["labels"],
        "simulated": str(metrics["simulated"]).lower(),
        NOTE: card,
    }
    log_to(
        client,
        run_id,
        parameters_of(paths, UP_TO_EVALUATION),
        metrics | seconds,
        _tags(paths) | words,
    )
    client.log_inputs(run_id, data_sets(paths))

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "card.md").write_text(card, encoding="utf-8")
        for file in LOGGED:
            shutil.copy(paths.artifacts / file, scratch)
        shutil.copy(paths.validation, scratch / "validation.json")
        for source in (
            paths.root / "params.yaml",
            paths.raw_pointer,
            paths.review,
            paths.references,
            paths.suite,
        ):
            if source.exists():
                copy = scratch / "workspace" / source.relative_to(paths.root)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(source, copy)
        if with_model and paths.trial in paths.fits:
            shutil.copytree(paths.trial.model, scratch / "trial")
        if with_model:
            # MLflow drops columns that the signature lacks, so it lists them as the asset's files
            # spell them too.
            parts = read_json(paths.ingested / "reading.json").values()
            spellings = [column for part in parts for column in part["other_columns"]]
            package(paths.artifacts / "model", model, spellings, scratch / "model")
        client.log_artifacts(run_id, name)
