"""Move or delete an asset's files, and keep DVC's entries for them in step."""

import re
import shutil
from pathlib import Path

import yaml

from sensorgraph.core.storage import write_text
from sensorgraph.workspace.paths import AssetPaths


def sources_of(paths: AssetPaths) -> list[Path]:
    """List the places that no run can fill again."""
    return [
        paths.raw,
        paths.review,
        paths.references,
        paths.suite,
        paths.incoming,
        paths.scored,
        paths.private(""),
    ]


def results_of(paths: AssetPaths) -> list[Path]:
    made = [paths.ingested, paths.validation, paths.prepared, paths.relations]
    made += [paths.artifacts, paths.reports]
    return [*made, paths.settings("ingest").parent, paths.raw_pointer, paths.versions]


def move(source: Path, target: Path) -> None:
    """Move a file or a folder, if it is there.

    A folder is merged into one that is at the target.
    """
    if source.is_dir() and target.is_dir():
        for child in source.iterdir():
            move(child, target / child.name)
        source.rmdir()
    elif source.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source, target)


def delete(place: Path) -> None:
    if place.is_dir():
        shutil.rmtree(place)
    place.unlink(missing_ok=True)


def rename_pointer(old: AssetPaths, new: AssetPaths | None) -> None:
    """Point the moved `.dvc` file at its folder, and have git ignore that in place of the old
    one.
    """
    if new and new.raw_pointer.exists():
        pointer = yaml.safe_load(new.raw_pointer.read_bytes())
        pointer["outs"][0]["path"] = new.asset
        write_text(new.raw_pointer, yaml.safe_dump(pointer, sort_keys=False))
    if (file := old.raw.with_name(".gitignore")).exists():
        line = re.compile(rf"^/{re.escape(old.asset)}\n", re.MULTILINE)
        write_text(
            file, line.sub(f"/{new.asset}\n" if new else "", file.read_text(encoding="utf-8"))
        )


def rename_in_lock(old: AssetPaths, new: AssetPaths | None) -> None:
    """Carry an asset's entries in dvc.lock over, so that nothing is trained again.

    With no new name, drop them.
    """
    from dvc.utils.serialize import dumps_yaml, loads_yaml

    if not (file := old.root / "dvc.lock").exists():
        return
    lock, stages = loads_yaml(file.read_text(encoding="utf-8")), {}
    for name, entry in (lock.get("stages") or {}).items():
        words = str(entry.get("cmd")).split()
        if words[:2] != ["sensorgraph", "stage"] or words[3:4] != [old.asset]:
            stages[name] = entry
        elif new:
            entry["cmd"] = " ".join([*words[:3], new.asset, *words[4:]])
            for part in (*entry.get("deps", ()), *entry.get("outs", ())):
                part["path"] = _moved(part["path"], old, new)
            stages[name.replace(f"@{old.asset}", f"@{new.asset}", 1)] = entry
    write_text(file, dumps_yaml({**lock, "stages": stages}))


def _moved(path: str, old: AssetPaths, new: AssetPaths) -> str:
    for before, after in zip(*([*sources_of(paths), *results_of(paths)] for paths in (old, new))):
        if (old.root / path).is_relative_to(before):
            return (after.relative_to(new.root) / (old.root / path).relative_to(before)).as_posix()
    return path
