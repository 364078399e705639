"""Tell a run that may change the registry from an experiment, which is only tracked."""

import os
from pathlib import Path

from sensorgraph.workspace.git import branch_of


def dvc_experiment() -> str | None:
    """Return the name of the DVC experiment that this process is part of."""
    return os.environ.get("DVC_EXP_NAME")


def home_of(root: Path) -> Path:
    """Return the workspace whose MLflow tracks a run.

    DVC runs a queued experiment in a copy, and then deletes that.
    """
    return Path(os.environ.get("DVC_ROOT", root)) if dvc_experiment() else root


def why_held_back(root: Path, branch: str | None) -> str | None:
    """Say why a run may not register or promote, if it may not. `branch` is `promotion.branch`."""
    if name := dvc_experiment():
        return f"it is the DVC experiment {name!r}"
    if branch is None or (present := branch_of(root)) == branch:
        return None
    place = f"the branch {present!r}" if present else "no git branch"
    return f"the workspace is on {place}, and `promotion.branch` is {branch!r}"
