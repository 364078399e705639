"""One way of computing residuals, as the evidence bank needs it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from sensorgraph.core.types import Array
from sensorgraph.evidence.scales import Scales
from sensorgraph.signals.residuals import Residuals
from sensorgraph.signals.rows import Rows

# What a sensor is expected from: the other sensors, the inputs alone, or the other sensors by the
# relations of the reference.
Basis = Literal["others", "inputs", "reference"]


@dataclass(frozen=True)
class View:
    """A network and its scales, on a model's columns.

    Attributes:
        residuals: Computes those of some rows, with a mask of further readings hidden.
        scales: Measured on its held-out residuals.
        mean: [columns] in its history.
        spread: [columns] the standard deviation there.
        sources: [columns, sources] the columns that each is predicted from, the best first, or -1.
        leaders: [columns, sources] those of them whose past it follows, or -1.
    """

    residuals: Callable[[Rows, Array], Residuals]
    scales: Scales
    mean: Array
    spread: Array
    sources: Array
    leaders: Array
