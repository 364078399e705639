"""States, in words or as numbers that have no order. Each state becomes a column of 0 and 1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.states import MOST_STATES, words_by_code
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import Measurement


@dataclass(frozen=True)
class State(Measurement):
    """One of a few states. Its columns are unknown in a state that the history never had."""

    name = "state"
    has_range = False
    is_linear = False

    codes: Sequence[float]  # the most common first
    words: Sequence[str]

    @classmethod
    def fit(cls, sensor: str, known: Array, words: Mapping[str, float]) -> "State":
        codes, counts = np.unique(known, return_counts=True)
        if len(codes) > MOST_STATES:
            raise SensorgraphError(
                f"prepare.kinds: {sensor!r} takes {len(codes):,} values, and a state may take "
                f"{MOST_STATES}. Make it a measurement."
            )
        common_first = codes[np.argsort(-counts, kind="stable")].tolist()
        word_of = words_by_code(words)
        return cls(common_first, [word_of.get(code, f"{code:g}") for code in common_first])

    @property
    def width(self) -> int:
        return len(self.codes) if len(self.codes) > 2 else 1

    @property
    def parts(self) -> list[str]:
        return [f" is {word}" for word in self.words[: self.width]]

    def encode(self, readings: Array) -> Array:
        is_state = readings[:, None] == np.array(self.codes)
        return np.where(is_state.any(1, keepdims=True), is_state[:, : self.width], np.nan)

    def decode(self, columns: Array) -> Array:
        """Return the state's place in `words`."""
        place = (
            columns.argmax(1) if self.width > 1 else (columns[:, 0] < 0.5) * (len(self.codes) - 1)
        )
        return np.where(np.isnan(columns[:, 0]), np.nan, place)

    def show(self, value: float) -> str:
        return self.words[int(value)]

    def describe(self) -> str:
        return f"one of the states {listed(self.words, 8)}"
