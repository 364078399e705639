"""Ask DVC which stages are stale, and commit their outputs. dvc.yaml is loaded once."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sensorgraph.core.errors import SensorgraphError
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
        # Stages that users add to dvc.yaml are left to `dvc repro`, unless they write raw data.
        ours = [
            s
            for s in repo.index.stages
            if isinstance(s.cmd, str) and s.cmd.startswith("sensorgraph stage ")
        ]
        self._stages = {Job(*stage.cmd.split()[2:]): stage for stage in ours}
        makers = {
            Path(out.fs_path): job for job, stage in self._stages.items() for out in stage.outs
        }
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
        return bool(
            stage.always_changed
            or stage.changed_stage()
            or any(entry.status() for entry in entries)
        )

    def begin(self, job: Job) -> list[str]:
        """Begin a stage, and return the outputs to clear.

        Inputs are hashed now, so a change meanwhile is seen next time.
        """
        stage = self._stages[job]
        if missing := [str(dep) for dep in stage.deps if not dep.exists]:
            raise SensorgraphError(
                f"{missing[0]}: no such file or folder. "
                "Put the asset's files there, or run `dvc pull`."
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
def open_repo(root: Path) -> Iterator[Any]:
    """Open the workspace in DVC, and hold its lock."""
    from dvc.repo import Repo, lock_repo

    with quiet_dvc(), Repo(str(root)) as repo, lock_repo(repo):
        yield repo


@contextmanager
def open_dag(repo: Any) -> Iterator[Dag]:
    """Load the DAG, and write what has finished to dvc.lock however the block ends."""
    dag = Dag(repo)
    try:
        yield dag
    finally:
        dag.flush()
