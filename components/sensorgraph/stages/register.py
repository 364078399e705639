"""Log the results to MLflow and, unless the run is an experiment, register the model."""

from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.registry.runs import Origin
from sensorgraph.registry.store import Registry
from sensorgraph.registry.tracking import model_digest, register, track
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph.workspace.production import home_of, why_held_back


def run(
    paths: AssetPaths, settings: Json, origin: Origin = Origin(), registers: bool = True
) -> None:
    may_register = registers and not why_held_back(paths.root, settings["promotion"]["branch"])
    (register if may_register else track)(Registry(home_of(paths.root)), paths, origin)
    # The version's number depends on the registry, so the output names it by content.
    write_json(
        paths.artifacts / "registration.json", {"name": paths.asset, "digest": model_digest(paths)}
    )
