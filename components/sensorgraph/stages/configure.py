"""Write one small file for each stage, with just the settings and the code that affect it.

DVC cannot merge an asset's overrides into the defaults, nor follow imports. It can see which of
these files changed, and so reruns exactly those stages.
"""

import re
from functools import cache, partial
from pathlib import Path

from sensorgraph.core.storage import digest, write_json
from sensorgraph.core.types import Json
from sensorgraph.detectors.catalogue import module_of
from sensorgraph.detectors.plugins.sources import source_files
from sensorgraph.detectors.settings import is_outside
from sensorgraph.incidents.review import Review, save_references
from sensorgraph.params import AssetSettings, Params
from sensorgraph.simulation.plant import simulate
from sensorgraph.stages.link import PACKAGE
from sensorgraph.stages.unused import UNUSED
from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES, PRIVATE, AssetPaths

SECTIONS: dict[str, Json] = {
    "ingest": {"read": True},
    "validate": {"validation": True, "prepare": {"kinds"}, "read": {"renamed"}},
    "prepare": {"read": True, "prepare": True, "sensors": True, "retraining": {"exclude_alarms"}},
    "relate": {"train": {"preset", "seed", "device", "threads", "deterministic"}, "graph": True},
    "calibrate": {"calibration": True},
    "evaluate": {"evaluation": True},
    "register": {"promotion": {"branch"}},
}
IMPORT = re.compile(r"^\s*from (sensorgraph[\w.]*) import (?:\(([^)]*)\)|(.*))", re.MULTILINE)


def configure(root: Path) -> None:
    params, written = Params.load(root / "params.yaml"), set()
    fingerprint = cache(partial(code_fingerprint, root))
    for asset, settings in params.assets.items():
        seed(AssetPaths(root, asset), settings)
        all_paths = [(stage, AssetPaths(root, asset)) for stage in ASSET_STAGES]
        all_paths += [
            (stage, AssetPaths(root, asset, d))
            for d in params.all_detectors
            for stage in DETECTOR_STAGES
        ]
        for stage, paths in all_paths:
            write_json(
                paths.settings(stage),
                _settings(stage, paths, settings) | {"code": fingerprint(stage, paths.detector)},
            )
            written.add(paths.settings(stage))
    for stale in set((root / PRIVATE / "settings").rglob("*.json")) - written:
        stale.unlink()


def seed(paths: AssetPaths, settings: AssetSettings) -> None:
    """Create the inputs that a new asset lacks. Nothing that exists is overwritten."""
    if settings.simulate and not paths.raw.exists():
        scratch = paths.private("simulation")
        simulate(settings.simulate).write(scratch)
        paths.raw.parent.mkdir(parents=True, exist_ok=True)
        scratch.rename(paths.raw)
    if not paths.review.exists():
        Review().save(paths)
    if not paths.references.exists():
        save_references(paths, [])


def _settings(stage: str, paths: AssetPaths, settings: AssetSettings) -> Json:
    if paths.detector and paths.detector not in settings.detectors:
        return {UNUSED: True}
    if stage == "train":
        return {"detector": settings.detector(paths.detector).model_dump(mode="json")}
    sections = settings.model_dump(mode="json", include=SECTIONS.get(stage, {}))
    return sections | ({"simulated": settings.simulate is not None} if stage == "evaluate" else {})


def code_fingerprint(root: Path, stage: str, detector: str) -> str:
    """Hash the version, and every module that the stage or its detector imports."""
    pending = [
        f"sensorgraph.stages.{stage}",
        "sensorgraph.core.version",
        *([module_of(detector)] if detector else []),
    ]
    # the root only names the public interface, which would bring in everything
    seen, files = {"sensorgraph"}, []
    while pending:
        if (module := pending.pop()) in seen:
            continue
        seen.add(module)
        path = PACKAGE.joinpath(*module.split(".")[1:])
        if (file := path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).is_file():
            files.append(file)
            pending.append(module.rpartition(".")[0])
            for source, wrapped, plain in IMPORT.findall(file.read_text(encoding="utf-8")):
                pending += [
                    source,
                    *(f"{source}.{name}" for name in re.findall(r"\w+", wrapped or plain)),
                ]
    outside = source_files(detector, root).values() if detector and is_outside(detector) else ()
    return digest([*sorted(files), *outside])
