"""Turn what the user knows about the graph from sensor names into arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.settings import Settings
from sensorgraph.core.types import Array


class GraphSettings(Settings):
    processes: str | dict[str, list[str]] | None = None
    candidates: dict[str, list[str]] = {}
    topology: list[tuple[str, str]] | None = None


@dataclass(frozen=True)
class Priors:
    allowed: Array  # [target, source] columns; never two of one sensor
    processes: list[str]  # each column's process

    @classmethod
    def resolve(cls, settings: GraphSettings, columns: Sequence[str], values: Array) -> "Priors":
        """Resolve the settings for a history without gaps. `columns` names each one's sensor."""
        sensors = tuple(dict.fromkeys(columns))
        column = {key(name): index for index, name in enumerate(sensors)}

        def index(name: str, setting: str) -> int:
            if key(name) not in column:
                raise SensorgraphError(
                    f"graph.{setting}: unknown sensor {name!r}. Use the names that `inspect` shows."
                )
            return column[key(name)]

        allowed = np.full((len(column), len(column)), settings.topology is None)
        for source, target in settings.topology or ():
            allowed[index(target, "topology"), index(source, "topology")] = True
        for target, sources in settings.candidates.items():
            chosen = np.isin(
                np.arange(len(column)), [index(source, "candidates") for source in sources]
            )
            allowed[index(target, "candidates")] &= chosen
        np.fill_diagonal(allowed, False)

        if isinstance(settings.processes, str):
            processes = _by_pattern(settings.processes, sensors)
        elif settings.processes:
            given = {
                index(name, "processes"): group
                for group, names in settings.processes.items()
                for name in names
            }
            processes = [given.get(sensor, "other") for sensor in range(len(column))]
        else:
            processes = _by_correlation(values[:, : len(sensors)])
        owners = [column[key(name)] for name in columns]
        return cls(allowed[np.ix_(owners, owners)], [processes[owner] for owner in owners])


def _by_pattern(pattern: str, sensors: tuple[str, ...]) -> list[str]:
    try:
        matches = [re.search(pattern, name) for name in sensors]
    except re.error as error:
        raise SensorgraphError(
            f"graph.processes: {pattern!r} is not a regular expression: {error}."
        ) from None
    if not any(matches):
        raise SensorgraphError(
            f"graph.processes: {pattern!r} matches no sensor. Mend or remove it."
        )
    return [match[match.lastindex or 0] if match else "other" for match in matches]


def _by_correlation(values: Array) -> list[str]:
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    if values.shape[1] < 3:
        return ["1"] * values.shape[1]
    sample = values[:: max(1, len(values) // 20_000)].astype(float)
    unit = (sample - sample.mean(0)) / (sample.std(0) + 1e-9)
    profiles = np.abs(unit.T @ unit) / len(unit)
    clusters = fcluster(linkage(pdist(profiles), "ward"), round(len(profiles) ** 0.5), "maxclust")
    return [str(cluster) for cluster in clusters]
