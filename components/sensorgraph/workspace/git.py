"""Query a workspace's git repository, which it need not have."""

import subprocess
from pathlib import Path


def ask_git(root: Path, *arguments: str) -> str | None:
    """Run git, and return its output, or None if it fails."""
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True, errors="replace")
    except FileNotFoundError:
        return None
    return done.stdout.strip() if done.returncode == 0 else None
