"""Interpret what earlier releases left in the MLflow registry."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sensorgraph.workspace.git import ask_git
from sensorgraph.workspace.paths import AssetPaths

RETENTION = "sensorgraph.retention"  # a tag on each run and version since 0.2.0


def predates_retention(tags: Mapping[str, str]) -> bool:
    """Return whether a run or version is from 0.1.0, which never dropped one by itself."""
    return RETENTION not in tags


def was_registered_here(client: Any, root: Path, asset: str) -> bool:
    """Return whether a registered model without an owner, as 0.1.0 made, is this workspace's.

    A version shows where it came from by its commit, or by the copy of it that is kept here.
    """
    versions = client.search_model_versions(
        f"name = '{asset}'", 100, order_by=["version_number ASC"]
    )
    if not versions:
        return True
    commit = versions[0].tags.get("mlflow.source.git.commit", "none")
    if commit.isalnum() and commit != "none":
        return ask_git(root, "cat-file", "-e", commit) is not None
    copies = {folder.name for folder in AssetPaths(root, asset).private("champion").glob("*")}
    return any(version.tags.get("digest") in copies for version in versions)


def in_current_wording(reason: str, metric_names: Mapping[str, str]) -> str:
    """Reword a decision's reason. Before 0.3.0 it gave a metric's key and an incident's bare id."""
    reason = re.sub(r"'([0-9a-f]{8})'", r'"an incident" (\1)', reason)
    return re.sub(r"(?<=its |est )\w+", lambda word: metric_names.get(word[0], word[0]), reason)
