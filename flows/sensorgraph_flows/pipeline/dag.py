"""Ask DVC which stages are stale, and commit their outputs. dvc.yaml is loaded once."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.dvc_errors import quiet_dvc
from sensorgraph_flows.pipeline.lockfile import Lockfile

FLUSH_SECONDS = 30  # the most finished work that a kill can lose
FLUSH_SHARE = 0.05  # of the time; a small DAG is written after nearly every stage


class WorkFound(Exception):
    """Ends a pass that only wants to know whether there is any work."""


@dataclass(frozen=True)
class Job:
    stage: str
    asset: str = ""
    detector: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, [self.stage, self.asset, self.detector]))


class Dag:
    def __init__(self, repo: Any) -> None:
        self.repo = repo
        # Stages that users add to dvc.yaml are left to `dvc repro`.
        ours = [s for s in repo.index.stages if isinstance(s.cmd, str) and s.cmd.startswith("sensorgraph stage ")]
        self._stages = {Job(*stage.cmd.split()[2:]): stage for stage in ours}
        makers = {Path(out.fs_path): job for job, stage in self._stages.items() for out in stage.outs}
        self.upstream = {
            job: {
                makers[path]
                for dep in stage.deps
                for path in (Path(dep.fs_path), *Path(dep.fs_path).parents[:3])
                if path in makers
            }
            for job, stage in self._stages.items()
        }
        self._finished: list[Any] = []
        self._due = 0.0

    def is_stale(self, job: Job) -> bool:
        """Ask once its upstream is done: a rerun that gave the same bytes leaves it fresh."""
        stage = self._stages[job]
        if stage.frozen:
            return False
        # `stage.changed()` asks the same, but rewrites DVC's table of locks six times for it.
        entries = (*stage.deps, *stage.outs)
        return bool(stage.always_changed or stage.changed_stage() or any(entry.status() for entry in entries))

    def begin(self, job: Job) -> list[str]:
        """Begin a stage, and return the outputs to clear.

        Inputs are hashed now, so a change meanwhile is seen next time.
        """
        stage = self._stages[job]
        if missing := [str(dep) for dep in stage.deps if not dep.exists]:
            raise SensorgraphError(
                f"{missing[0]}: no such file or folder. Put the asset's files there, or run `dvc pull`."
            )
        stage.save_deps()
        return [out.fs_path for out in stage.outs if not out.persist]

    def finish(self, job: Job) -> None:
        stage = self._stages[job]
        stage.save_outs()
        stage.md5 = stage.compute_md5()
        stage.commit(relink=False)
        self._finished.append(stage)

    def cached(self) -> list[str]:
        """Return the hashes of the raw data, and of our stages' outputs."""
        entries = [
            entry
            for job, stage in self._stages.items()
            for entry in (*stage.outs, *stage.deps * (job.stage == "ingest"))
        ]
        return [entry.hash_info.value for entry in entries if entry.hash_info]

    def flush(self, only_if_due: bool = False) -> None:
        """Write dvc.lock. It grows with the whole DAG, so this is done in batches."""
        start = time.monotonic()
        if not self._finished or (only_if_due and start < self._due):
            return
        self._lockfile.write(self._finished)
        now = time.monotonic()
        self._finished, self._due = [], now + min((now - start) / FLUSH_SHARE, FLUSH_SECONDS)

    @cached_property
    def _lockfile(self) -> Lockfile:
        return Lockfile(Path(self.repo.root_dir, "dvc.lock"))


@contextmanager
def open_dag(root: Path, all_paths: Sequence[AssetPaths], only_looking: bool) -> Iterator[Dag]:
    """Version the raw data, then hold DVC's lock until the run ends."""
    from dvc.repo import Repo, lock_repo

    with quiet_dvc(), Repo(str(root)) as repo, lock_repo(repo):
        changed = [paths for paths in all_paths if _raw_changed(repo, paths)]
        if changed and only_looking:
            raise WorkFound
        _add_raw(repo, changed)
        dag = Dag(repo)
        try:
            yield dag
        finally:
            dag.flush()


def _raw_changed(repo: Any, paths: AssetPaths) -> bool:
    if not paths.raw.is_dir():
        return False
    return not paths.raw_pointer.exists() or any(
        out.status() for out in repo.stage.load_one(str(paths.raw_pointer)).outs
    )


def _add_raw(repo: Any, all_paths: Sequence[AssetPaths]) -> None:
    """Version the raw data.

    After `repo.add`, DVC must load the whole DAG again. So a folder that it knows is updated where it is loaded.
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
