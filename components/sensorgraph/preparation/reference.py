"""The behaviour that was last accepted as normal. Wear is measured from it.

One model hands it on to the next. Were it fitted anew each time, it would follow the wear in small steps.
"""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Json
from sensorgraph.preparation.expectation.expectation import Expectation

SETTLED_DAYS = 7  # a reference from fewer is a first guess, and the next training replaces it


@dataclass(frozen=True)
class Reference:
    expectation: Expectation
    basis: str  # what had been accepted when it was fitted
    days: int  # of history behind it

    @property
    def settled(self) -> bool:
        return self.days >= SETTLED_DAYS

    def to_json(self) -> Json:
        return {"basis": self.basis, "days": self.days, "expectation": self.expectation.to_json()}

    @classmethod
    def from_json(cls, stored: Json) -> "Reference":
        if "expectation" in stored:
            return cls(Expectation.from_json(stored["expectation"]), stored["basis"], stored["days"])
        # 0.2.0 kept a Gaussian, and did not watch columns that are only ever on or off.
        mean, covariance, low, span = (np.array(stored[name]) for name in ("mean", "covariance", "low", "span"))
        limits = np.where(stored["switches"], np.inf, stored["limits"])
        expectation = Expectation.of_gaussian(stored["columns"], mean, covariance, low, span, limits)
        return cls(expectation, stored["basis"], stored["windows"])
