"""A name that tells a workspace from others on a shared server.

Its clones have the same, and so do its copies.
"""

import hashlib
import re
import secrets
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.workspace.git import ask_git
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths

IDENTITY = "workspace.json"
DIGITS = 8


def identity_of(root: Path) -> str:
    """Return a workspace's id.

    Without the file, it comes from the first commit, so that clones agree.
    """
    if not (file := root / IDENTITY).exists():
        first_commits = (ask_git(root, "rev-list", "--max-parents=0", "HEAD") or "").split()
        return (first_commits[-1] if first_commits else hashlib.sha256(bytes(root)).hexdigest())[
            :DIGITS
        ]
    name = read_json(file).get("id")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9-]{1,40}", name):
        raise SensorgraphError(
            f"{file}: `id` must be up to 40 letters, digits and '-'. Restore it from git."
        )
    return name


def ensure_identity(root: Path, is_new: bool = False) -> None:
    if not (root / IDENTITY).exists():
        write_json(
            root / IDENTITY, {"id": secrets.token_hex(DIGITS // 2) if is_new else identity_of(root)}
        )


def copy_note_of(root: Path) -> Path:
    return AssetPaths(root, WHOLE_WORKSPACE).private("copy.json")


def identity_of_copy(root: Path) -> str:
    """Return a name that no clone or copy of a workspace has.

    A broker gives one name's messages to one client.
    """
    file = copy_note_of(root)
    place = str(root.resolve())
    if not file.exists() or read_json(file)["place"] != place:
        write_json(file, {"place": place, "suffix": f"-{secrets.token_hex(DIGITS // 2)}"})
    return f"{identity_of(root)}{read_json(file)['suffix']}"
