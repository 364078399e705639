"""How a detector describes its errors, and the score that its paper makes of them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ErrorChannel:
    """One kind of per-sensor error."""

    name: str
    signed: bool = True  # observed less expected, in scaled units; otherwise larger is worse
    floor: float = 0.003  # a spread below this is noise, and is never divided by


@dataclass(frozen=True)
class Recipe:
    rule: str  # a key of `rules.RULES`
    weights: dict[str, float]  # by channel
    gather: Literal["row", "average", "fast", "scales"] = "row"
    power: float = 1.0  # to which row scores are raised while they are averaged over time
    margin: float = 1.0  # by which the `drift` threshold's height over the normal score is raised
    # The rest are for the `whitened` rule.
    shrinkage: float = 0.3  # of the covariance towards its diagonal
    saturation: float = 30.0  # squared deviations grow only logarithmically beyond this
    # A sensor is trusted less if this quantile of its errors is further out. A normal distribution
    # has 3.1.
    tail_quantile: float = 0.998
    tail_deviations: float = 3.7
