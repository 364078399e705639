"""Query a workspace's git repository, which it need not have."""

import subprocess
from pathlib import Path

WRITTEN_BY_RUNS = (":!dvc.lock", ":!data", ":!expectations")  # as paths for git to leave out


def ask_git(root: Path, *arguments: str) -> str | None:
    """Run git, and return its output, or None if it fails."""
    try:
        done = subprocess.run(
            ["git", *arguments], cwd=root, capture_output=True, text=True, errors="replace"
        )
    except FileNotFoundError:
        return None
    return done.stdout.strip() if done.returncode == 0 else None


def branch_of(root: Path) -> str | None:
    """Return the branch that is checked out. None for a detached head, and without git."""
    name = ask_git(root, "symbolic-ref", "--quiet", "HEAD")
    return name and name.removeprefix("refs/heads/")


def is_dirty(root: Path) -> bool:
    """Return whether the workspace has changes that are not committed, other than what runs
    write.
    """
    return bool(
        ask_git(root, "--no-optional-locks", "status", "--porcelain", "--", ".", *WRITTEN_BY_RUNS)
    )
