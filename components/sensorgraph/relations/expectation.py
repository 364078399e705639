"""A relation network together with the scales of its held-out residuals."""

from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array, Json
from sensorgraph.evidence.scales import Columns, Scales
from sensorgraph.evidence.statistics import LEAST_STEP, counted_rows
from sensorgraph.relations.fitting import held_out_residuals
from sensorgraph.relations.initialisation import Examples
from sensorgraph.relations.network import RelationNetwork
from sensorgraph.signals.history import History
from sensorgraph.signals.residuals import Residuals

MOST_REPLAYED = 120_000  # rows, the newest
# An output, such as power, is idle for a fair share of the time. A temperature may only touch zero.
NEAR_ZERO = 0.02  # of its range
IDLE_SHARE = 0.1


@dataclass(frozen=True)
class Expectation:
    network: RelationNetwork
    scales: Scales

    def to_json(self, shared: "Expectation | None" = None) -> Json:
        """Return its stored form, without what it has in common with a `shared` one."""
        return {
            "network": None
            if shared and self.network is shared.network
            else self.network.to_json(),
            "scales": None if self is shared else self.scales.to_json(),
        }

    @classmethod
    def from_json(cls, stored: Json, shared: "Expectation | None" = None) -> "Expectation":
        if shared and stored["scales"] is None:
            return shared
        scales = Scales.from_json(stored["scales"])
        if shared and stored["network"] is None:
            return cls(shared.network, scales)
        return cls(RelationNetwork.from_json(stored["network"]), scales)


@dataclass(frozen=True)
class HeldOutHistory:
    """The residuals of the rows that count as evidence, each from the member that left it out."""

    rows: Array
    residuals: Residuals
    columns: Columns
    step: int

    @classmethod
    def of(
        cls,
        network: RelationNetwork,
        examples: Examples,
        history: History,
        is_input: Array,
        hidden: Array | None = None,
    ) -> "HeldOutHistory":
        step = max(history.step, LEAST_STEP)
        rows = counted_rows(history.times, step)[-MOST_REPLAYED:]
        count = len(is_input)
        is_idle = np.abs(history.values[rows] + network.origins) < NEAR_ZERO * history.span
        columns = Columns(
            mean=network.centre[:count],
            spread=network.spread[:count],
            is_watched=~is_input,
            is_output=is_idle.mean(0) > IDLE_SHARE,
        )
        residuals = held_out_residuals(network, examples, rows, hidden)
        if hidden is not None:  # the scales are measured with this mask, and so allow for it
            residuals.hidden_std[:] = 0
        return cls(rows, residuals, columns, step)

    def scales(self, end: int | None = None) -> Scales:
        """Measure the rows before the history's row `end`."""
        kept = slice(None if end is None else max(int(np.searchsorted(self.rows, end)), 1))
        residuals = self.residuals.take(kept)
        return Scales.fit(residuals, self.columns, self.step)
