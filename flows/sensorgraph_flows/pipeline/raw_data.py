"""Bring each asset's raw data up to date and under DVC: from the remote, from the user's own stage,
or as it lies.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.dvc_errors import quiet_dvc
from sensorgraph_flows.pipeline.dag import WorkFound

log = logging.getLogger("sensorgraph")

Failures = dict[str, str]  # by asset


def pull(repo: Any, all_paths: Sequence[AssetPaths]) -> Failures:
    """Pull the raw data that a clone lacks, or that git has brought a new pointer to.

    Other changes are the user's.
    """
    failures = {}
    for paths in all_paths:
        note = paths.private("raw.json")
        has_moved = (
            note.exists()
            and paths.raw_pointer.exists()
            and read_json(note)["md5"] != _pointed_at(paths)
        )
        if paths.raw_pointer.exists() and (has_moved or not paths.raw.exists()):
            try:
                with quiet_dvc():
                    repo.pull([str(paths.raw_pointer)])
            except SensorgraphError as error:
                failures[paths.asset] = f"{paths.raw} cannot be pulled. {error}"
    return failures


def note_pointers(all_paths: Sequence[AssetPaths]) -> None:
    """Remember the pointers that match the files here, for the next `pull`."""
    for paths in all_paths:
        if paths.raw_pointer.exists():
            write_json(paths.private("raw.json"), {"md5": _pointed_at(paths)})


def version(repo: Any, all_paths: Sequence[AssetPaths], only_looking: bool) -> Failures:
    """Run the user's stages that write raw data, and add the other assets' files to DVC."""
    changed = [paths for paths in all_paths if _has_changed(repo, paths)]
    if only_looking and any(paths.raw_pointer.exists() for paths in changed):
        raise WorkFound  # before the DAG is loaded, which takes seconds for a fleet
    writers, failures = _writers(repo, all_paths), {}
    for paths in writers:
        if paths.raw_pointer.exists():  # DVC refuses two owners of one file
            paths.raw_pointer.unlink()
            repo._reset()
            log.warning(
                "%s is removed, as a stage of yours now writes that folder.", paths.raw_pointer
            )
    for paths, stages in writers.items():
        try:
            _run_writers(repo, paths, stages, only_looking)
        except SensorgraphError as error:
            failures[paths.asset] = str(error)
    if to_add := [paths for paths in changed if paths not in writers]:
        if only_looking:
            raise WorkFound
        _add(repo, to_add)
    return failures


def _pointed_at(paths: AssetPaths) -> str:
    return str(yaml.safe_load(paths.raw_pointer.read_bytes())["outs"][0]["md5"])


def _writers(repo: Any, all_paths: Sequence[AssetPaths]) -> dict[AssetPaths, list[Any]]:
    """Find the user's stages whose outputs are an asset's raw folder, hold it, or lie in it."""
    pointers = {paths.raw_pointer for paths in all_paths}
    theirs = [
        stage
        for stage in repo.index.stages
        if Path(stage.path) not in pointers and not str(stage.cmd).startswith("sensorgraph stage ")
    ]
    outputs = [
        (Path(out.fs_path), stage)
        for stage in theirs
        for out in stage.outs
        if "data/versions/" not in str(out)
    ]
    found = {
        paths: [stage for output, stage in outputs if _overlap(output, paths.raw)]
        for paths in all_paths
    }
    return {paths: stages for paths, stages in found.items() if stages}


def _overlap(one: Path, other: Path) -> bool:
    return one.is_relative_to(other) or other.is_relative_to(one)


def _run_writers(repo: Any, paths: AssetPaths, stages: list[Any], only_looking: bool) -> None:
    commands = [stage for stage in stages if stage.cmd and not stage.frozen]
    cleared = [Path(out.fs_path) for stage in commands for out in stage.outs if not out.persist]
    if paths.collected.exists() and any(
        paths.collected.is_relative_to(output) for output in cleared
    ):
        raise SensorgraphError(
            f"{paths.collected}: DVC would delete these collected rows before it runs your stage. "
            "In dvc.yaml, give its output `persist: "
            "true`, or make that a folder of its own within `train`."
        )
    with quiet_dvc():
        if only_looking and any(stage.changed() for stage in commands):
            raise WorkFound
        if commands and not only_looking:
            try:
                repo.reproduce([stage.addressing for stage in commands])
            finally:
                repo._reset()


def _has_changed(repo: Any, paths: AssetPaths) -> bool:
    if not paths.raw.is_dir():
        return False
    return not paths.raw_pointer.exists() or any(
        out.status() for out in repo.stage.load_one(str(paths.raw_pointer)).outs
    )


def _add(repo: Any, all_paths: Sequence[AssetPaths]) -> None:
    """Add raw folders to DVC.

    After `repo.add`, DVC must load the whole DAG again. So a folder that it knows is updated where
    it is loaded.
    """
    known = {Path(stage.path): stage for stage in repo.index.stages}
    if any(paths.raw_pointer not in known for paths in all_paths):
        repo.add([str(paths.raw) for paths in all_paths])
        repo._reset()
        return
    with repo.scm_context(quiet=True):
        for paths in all_paths:
            known[paths.raw_pointer].add_outs()
            known[paths.raw_pointer].dump()
