"""Log the run to MLflow and register the model, once for the same content."""

from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.registry.store import Registry
from sensorgraph.registry.tracking import register
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    version = register(Registry(paths.root), paths)
    # The version's number depends on the registry, so the output names it by content.
    write_json(paths.artifacts / "registration.json", {"name": paths.asset, "digest": version.digest})
