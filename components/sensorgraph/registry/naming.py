"""Decide which registered model is an asset's, on a server that several workspaces may share.

The first workspace to register an asset's name owns it. Any other gets that name with its own
identity after it.
"""

from pathlib import Path
from typing import Any

from sensorgraph.migrations.registry import was_registered_here
from sensorgraph.workspace.identity import identity_of

OWNER = "sensorgraph.workspace"
COMMIT = "mlflow.source.git.commit"
BRANCH = "mlflow.source.git.branch"
DIRTY = "mlflow.source.git.dirty"


def name_of(client: Any, root: Path, asset: str) -> tuple[str, bool]:
    """Return an asset's registered name, and whether that is settled.

    One that nobody has registered may yet be taken.
    """
    identity = identity_of(root)
    own = f"{asset}.{identity}"
    if client.search_registered_models(f"name = '{own}'"):
        return own, True
    if not (found := client.search_registered_models(f"name = '{asset}'")):
        return asset, False
    if owner := found[0].tags.get(OWNER):
        return asset if owner == identity else own, True
    return asset if was_registered_here(client, root, asset) else own, False


def claim(client: Any, root: Path, name: str) -> None:
    if not (found := client.search_registered_models(f"name = '{name}'")):
        client.create_registered_model(name, tags={OWNER: identity_of(root)})
    elif OWNER not in found[0].tags:
        client.set_registered_model_tag(name, OWNER, identity_of(root))
