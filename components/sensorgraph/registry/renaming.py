"""Give an asset's registered model and experiment another name.

Its versions, aliases and runs go with them.
"""

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.registry.store import Registry


def check_name_is_free(registry: Registry, asset: str, name: str) -> None:
    """Refuse a name that has versions of its own.

    Once the asset's have moved there, it has none left to move.
    """
    if registry.versions(name) and registry.versions(asset):
        raise SensorgraphError(
            f"the registry has versions of {name} already. Delete them, or choose another name."
        )


def rename(registry: Registry, asset: str, name: str) -> None:
    old, new = registry.name_of(asset), registry.name_of(name)
    with registry.client() as client:
        # First, as on a shared server it is the registered model that shows whose the old name is.
        if (experiment := client.get_experiment_by_name(old)) is not None:
            if experiment.lifecycle_stage != "active":
                client.restore_experiment(experiment.experiment_id)
            client.rename_experiment(experiment.experiment_id, new)
        if client.search_registered_models(f"name = '{old}'"):
            client.rename_registered_model(old, new)


def retire(registry: Registry, asset: str, name: str) -> None:
    """Keep an asset's versions under another name, with none of them a champion."""
    for alias in registry.aliases(asset):
        registry.drop_alias(asset, alias)
    rename(registry, asset, name)
