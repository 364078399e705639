"""A simulated plant's life with weekly retraining, and the incidents that its operator gets.

The operator answers one incident, the replaced motor, at the first run after it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import runs
from sensorgraph.core.time import UNITS, tick_of
from sensorgraph.evaluation.incident_metrics import finders, rows_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.params import AssetSettings
from sensorgraph.simulation.life import REPLACED, WORN, Scenario, simulate_life
from sensorgraph.simulation.plant import DAY as MINUTES_A_DAY
from sensorgraph.simulation.plant import START
from sensorgraph_flows.backtest import Backtest

NEAR_DAYS = 0.1
ROW_MINUTES = 5  # the plant logs each minute. With fewer rows, its weeks replay sooner
DAY = MINUTES_A_DAY // ROW_MINUTES


def logged_life(scenario: Scenario, seed: int, minutes: int = ROW_MINUTES) -> Readings:
    return simulate_life(scenario, seed).readings.take(slice(None, None, minutes))


def day_of(moment: str) -> float:
    return (tick_of(moment) - START) / UNITS["d"]


def is_lasting_in(incident: Incident, sensor: str) -> bool:
    return incident.kind == "lasting" and incident.sensors[0].sensor == sensor


@dataclass
class Year:
    scenario: Scenario
    backtest: Backtest
    incidents: list[Incident]

    @classmethod
    def live(
        cls,
        scenario: Scenario,
        seed: int,
        settings: AssetSettings = AssetSettings(),
        answers: bool = True,
        sensors: Sequence[str] | None = None,
        minutes: int = ROW_MINUTES,
    ) -> "Year":
        def operator(incident: Incident) -> str | None:
            return "normal" if answers and is_lasting_in(incident, REPLACED) else None

        readings = logged_life(scenario, seed, minutes)
        backtest = Backtest(
            "plant", readings.select(sensors or readings.sensors), settings, "fusion", operator
        )
        list(backtest.replay("7d", f"{scenario.history_days}d"))
        return cls(scenario, backtest, backtest.incidents())

    def lasting(self, sensor: str) -> list[Incident]:
        return [incident for incident in self.incidents if is_lasting_in(incident, sensor)]

    def feeds(self) -> list[Incident]:
        days = {
            "silent": self.scenario.silent_on,
            "frozen": self.scenario.frozen_on,
            "dead": self.scenario.dead_on,
        }
        timely = [(one, days.get(one.problem)) for one in self.incidents]
        return [
            one
            for one, day in timely
            if day is not None and abs(day_of(one.start) - day) < NEAR_DAYS
        ]

    def false(self) -> list[Incident]:
        """All but the first for each thing that happened.

        A second incident for one cause is false too.
        """
        first_finders = [self.incidents[by.argmax()] for by in self._finders().T if by.any()]
        true = [*first_finders, *self.lasting(REPLACED)[:1], *self.lasting(WORN)[:1], *self.feeds()]
        return [incident for incident in self.incidents if incident not in true]

    def _finders(self) -> np.ndarray:
        rows = self.backtest.whole
        sudden = np.array([incident.kind != "lasting" for incident in self.incidents], bool)
        return finders(self.incidents, rows.clock, rows.labels) & sudden[:, None]

    def found(self, during: Incident | None = None) -> np.ndarray:
        """For each sudden fault, or each one since a lasting incident was raised."""
        rows, found = self.backtest.whole, self._finders().any(0)
        return (
            found
            if during is None
            else found[runs(rows.labels == 1)[:, 0] > rows_of([during], rows.clock)[0, 1]]
        )

    def flagged_in_last_week(self) -> float:
        """The share of its rows that the last champion, starting cold, does not call `ok`."""
        rows = self.backtest.whole
        week = replace(rows.take(rows.clock > rows.clock[-1] - 7 * UNITS["d"]), labels=None)
        scores = self.backtest.champion.model.run(week)[0]
        return float((scores.alarm | scores.shifted).mean())
