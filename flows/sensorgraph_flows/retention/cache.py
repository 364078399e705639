"""Drop from DVC's cache what our runs put there, once nothing names it.

`dvc gc` would do, but it also takes what the user's own stages, experiments and other projects have
cached.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sensorgraph.core.storage import read_json, write_json
from sensorgraph.workspace.git import ask_git
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths

HASH = r"[0-9a-f]{32}(?:\.dir)?"
# Every line that a file ever had, whatever the user's attributes and settings say about showing it.
EVERY_VERSION = (
    *(
        "--all",
        "--full-history",
        "--root",
        "--patch",
        "--diff-merges=separate",
        "--unified=0",
        "--format=",
    ),
    *("--text", "--no-textconv", "--no-ext-diff", "--no-color"),
)


class DvcCache:
    def __init__(self, repo: Any, root: Path) -> None:
        self.repo, self.root, self.folder = repo, root, Path(repo.cache.local.path)
        self.journal = AssetPaths(root, WHOLE_WORKSPACE).private("cached.json")

    def path(self, name: str) -> Path:
        return self.folder / name[:2] / name[2:]

    def listing(self, name: str) -> dict[str, str] | None:
        """List a folder's files with their hashes. None if it is not in the cache."""
        if not name.endswith(".dir") or not self.path(name).is_file():
            return None
        return {
            entry["relpath"]: entry["md5"] for entry in json.loads(self.path(name).read_bytes())
        }

    def with_files(self, names: Iterable[str]) -> set[str]:
        return {one for name in names for one in (name, *(self.listing(name) or {}).values())}

    def note(self, names: Iterable[str]) -> None:
        """Note that a run has cached these."""
        write_json(self.journal, {"objects": sorted(self._noted() | self.with_files(names))})

    def spare(self, still_needed: Iterable[str]) -> list[str]:
        """List the noted files that neither the workspace, a commit nor `still_needed` names."""
        if not self.folder.resolve().is_relative_to(self.root):  # others may share it
            return []
        # A pin may have gone since DVC loaded them. New ones are among the `still_needed`.
        stages = (stage for stage in self.repo.index.stages if Path(stage.path).exists())
        in_workspace = [
            out.hash_info.value for stage in stages for out in stage.outs if out.hash_info
        ]
        history = ask_git(self.root, "log", *EVERY_VERSION, "--", "*dvc.lock", "*.dvc")
        if history is None and any(
            (folder / ".git").exists() for folder in (self.root, *self.root.parents)
        ):
            return []
        return sorted(
            self._noted()
            - self.with_files([*in_workspace, *re.findall(HASH, history or ""), *still_needed])
        )

    def size(self, names: Iterable[str]) -> int:
        return sum(file.stat().st_size for file in map(self.path, names) if file.exists())

    def drop(self, names: list[str]) -> None:
        for name in names:
            self.path(name).unlink(missing_ok=True)
        write_json(self.journal, {"objects": sorted(self._noted() - set(names))})

    def _noted(self) -> set[str]:
        return set(read_json(self.journal)["objects"]) if self.journal.exists() else set()
