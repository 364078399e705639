"""Log the run to MLflow and register the model, once for the same content."""

from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.registry.store import Registry
from sensorgraph.registry.tracking import register
from sensorgraph.workspace.paths import Place


def run(place: Place, settings: Json) -> None:
    version = register(Registry(place.root), place)
    # The version's number depends on the registry, so the output names it by content.
    write_json(place.artifacts / "registration.json", {"name": place.asset, "digest": version.digest})
