"""How a detector describes its errors, and the score that its paper makes of them."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Channel:
    """One kind of per-sensor error."""

    name: str
    signed: bool = True  # observed less expected, in scaled units; otherwise larger is worse
    floor: float = 0.003  # a spread below this is noise, and is never divided by


@dataclass(frozen=True)
class Recipe:
    rule: str  # a key of `rules.RULES`
    weights: dict[str, float]  # by channel
    gather: Literal["row", "average", "fast", "scales"] = "row"
    shrinkage: float = 0.3  # of the covariance towards its diagonal, for the `whitened` rule
    saturation: float = 100.0  # squared deviations grow only logarithmically beyond this, in that rule
