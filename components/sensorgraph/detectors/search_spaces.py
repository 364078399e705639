"""What `tune` may try for each detector's parameters."""

from typing import Any, Self

from pydantic import model_validator

from sensorgraph.core.settings import Settings


class Range(Settings):
    """Numbers between two ends. They are whole if both ends are."""

    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low > self.high or (self.log and self.low <= 0):
            raise ValueError("`low` must be no more than `high`, and above 0 with `log`")
        return self


SearchSpace = dict[str, Range | list[Any]]  # a list has the choices


def _log(low: float, high: float) -> Range:
    return Range(low=low, high=high, log=True)


# Sizes stay within a few times the `cpu` preset's, so that a trial takes about as long as a run.
OF_A_NETWORK: SearchSpace = {
    "window": _log(2, 16),
    "rate": _log(1e-3, 3e-2),
    "level_noise": _log(0.005, 0.1),
}
NEIGHBOURS: SearchSpace = {"neighbours": _log(2, 20)}
FORECASTER: SearchSpace = (
    OF_A_NETWORK | NEIGHBOURS | {"embedding": [16, 32, 64], "dropout": [0.0, 0.1, 0.2, 0.4]}
)
SEARCH_SPACES: dict[str, SearchSpace] = {
    "fusion": {
        "lags": _log(1, 12),
        "relation_ridge": _log(0.01, 0.2),
        "forecast_ridge": _log(0.002, 0.1),
    },
    "gslad": OF_A_NETWORK
    | NEIGHBOURS
    | {"hidden": [8, 16, 32], "degree": [1, 2, 3], "graph_rate": _log(0.01, 0.3)},
    "grelen": OF_A_NETWORK
    | {"hidden": [8, 16], "sigma": _log(0.03, 0.3), "trailing": _log(15, 120)},
    "fusagnet": FORECASTER
    | {"forecast_weight": Range(low=0.1, high=0.9), "sparsity_weight": _log(0.002, 0.2)},
    "stgaan": OF_A_NETWORK | NEIGHBOURS | {"embedding": [16, 32, 64], "heads": [1, 2, 4]},
    "eh_gam_egan": OF_A_NETWORK
    | {"width": [8, 16, 32], "hidden": [32, 64], "gan_rate": _log(1e-4, 3e-3)},
    "gdn": FORECASTER,
    "pca": {"variance": Range(low=0.5, high=0.999)},
    "mahalanobis": {"noise_floor": _log(0.002, 0.2)},
}
