"""Apply the checks that the settings ask for, and keep the record of what each set aside."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import RECURRENCE, covered, runs, within
from sensorgraph.core.time import Period
from sensorgraph.core.types import Array
from sensorgraph.signals.habits.transitions import changeovers
from sensorgraph.signals.settings import PrepareSettings, ScreeningCheck
from sensorgraph.signals.stuck import StuckDetector, StuckLimits
from sensorgraph.signals.timing.pace import Pace
from sensorgraph.training_data.imputation import filled_linearly
from sensorgraph.training_data.screening.episodes import Episode, unusual_episodes
from sensorgraph.training_data.screening.findings import Finding
from sensorgraph.training_data.screening.glitches import error_codes, impossible_values, spikes
from sensorgraph.training_data.screening.outages import outages

MOST_BURSTS = 10  # that are listed one by one


class Screening:
    """Runs the checks on a history, and records what each sets aside.

    Each check takes rows with their `ticks`: their times, or their numbers in the whole history.
    """

    def __init__(
        self, history: Readings, settings: PrepareSettings, confirmed_normal: Sequence[Period] = ()
    ) -> None:
        """Start with nothing set aside.

        A `confirmed_normal` period is never taken for a fault, but may hold other dirt.
        """
        pace = Pace(history.interval)
        self.moment, self.apart = history.moment, pace.ticks(max(pace.day, pace.repeat))
        self.checks = settings.checks
        self.accepted = [(history.tick(start), history.tick(end)) for start, end in settings.accept]
        self.confirmed_normal = [
            (history.tick(start), history.tick(end)) for start, end in confirmed_normal
        ]
        self.findings: list[Finding] = []
        self.periods: list[tuple[int, int]] = []  # of all that was set aside but error codes
        # by their leading sensor, the unusual periods that are learned because they recur
        self.recurring: dict[str, list[Period]] = {}
        self.error_codes: dict[str, list[float]] = {}

    def outages(self, rows: Readings, ticks: Array) -> Array:
        """Return a mask of the rows to set aside as outages."""
        if "outages" not in self.checks:
            return np.zeros(len(rows), bool)
        return self._set_aside("outages", runs(outages(rows.values)), ticks)

    def without_glitches(self, rows: Readings, ticks: Array) -> Readings:
        """Turn error codes, spikes and impossible values into missing readings."""
        open_to_doubt = ~within(ticks, self.accepted)
        numeric = [index for index, sensor in enumerate(rows.sensors) if sensor not in rows.states]
        values = rows.values.copy(order="F")
        for index in numeric if "error_codes" in self.checks else ():
            for code in error_codes(values[:, index]):
                cells = values[:, index] == code
                if open_to_doubt[cells].all():
                    self._note("error_codes", ticks[cells], [rows.sensors[index]], code)
                    self.error_codes.setdefault(rows.sensors[index], []).append(code)
                    values[cells, index] = np.nan
        if "spikes" in self.checks:
            found = (spikes(values) | impossible_values(values)) & open_to_doubt[:, None]
            for index in np.intersect1d(np.flatnonzero(found.any(0)), numeric):
                cells, column = found[:, index], values[:, index]
                for burst in self._bursts(ticks[cells]):
                    own = column[cells][burst]
                    furthest = own[np.abs(own - np.nanmedian(column)).argmax()]
                    self._note(
                        "spikes", ticks[cells][burst], [rows.sensors[index]], float(furthest)
                    )
                self.periods += [(tick, tick) for tick in ticks[cells].tolist()]
                column[cells] = np.nan
        return replace(rows, values=values)

    def frozen_feed(self, stretches: Array, ticks: Array) -> Array:
        """Return a mask of the rows to set aside as a frozen feed."""
        return self._set_aside(
            "frozen", stretches if "frozen" in self.checks else stretches[:0], ticks
        )

    def blank_stuck_sensors(self, rows: Readings, ticks: Array, limits: StuckLimits) -> None:
        """Blank the readings of stuck sensors in place, and keep the rest of their rows."""
        if "frozen" not in self.checks:
            return
        is_stuck = StuckDetector(limits, len(rows.sensors)).push(rows.values)
        for column in np.flatnonzero(is_stuck.any(0)):
            # from its first repeat
            stretches = runs(is_stuck[:, column]) - [limits.rows[column] - 1, 0]
            sensor = rows.sensors[column]
            if rows.sensors.index(sensor) == column:  # an angle's second column goes with its first
                stuck = self._set_aside("frozen", stretches, ticks, [sensor])
                rows.values[np.ix_(stuck, np.equal(rows.sensors, sensor))] = np.nan

    def faults(self, rows: Readings, ticks: Array) -> Array:
        """Return a mask of the rows to set aside as unlabelled faults."""
        episodes = []
        if "faults" in self.checks:
            values = filled_linearly(rows.values)
            found = unusual_episodes(values)
            episodes = _faults([one for one in found if one.occasions < RECURRENCE], values)
            self._note_recurring(
                _faults([one for one in found if one.occasions >= RECURRENCE], values), rows, ticks
            )
        unusual = covered(
            np.array([(episode.start, episode.end) for episode in episodes]), len(rows)
        )
        unusual = _sparing_last_readings(
            unusual & ~within(ticks, self.confirmed_normal), rows.values
        )
        aside = np.zeros(len(rows), bool)
        for episode in episodes:
            sensors = list(dict.fromkeys(rows.sensors[column] for column in episode.columns))
            stretches = episode.start + runs(unusual[episode.start : episode.end])
            aside |= self._set_aside("faults", stretches, ticks, sensors)
        return aside

    def _note_recurring(self, episodes: Sequence[Episode], rows: Readings, ticks: Array) -> None:
        for episode in episodes:
            period = self.moment(ticks[episode.start]), self.moment(ticks[episode.end - 1])
            self.recurring.setdefault(rows.sensors[episode.columns[0]], []).append(period)

    def _set_aside(
        self, reason: ScreeningCheck, stretches: Array, ticks: Array, sensors: Sequence[str] = ()
    ) -> Array:
        aside = covered(stretches, len(ticks)) & ~within(ticks, self.accepted)
        for start, end in runs(aside):
            self._note(reason, ticks[start:end], sensors)
            self.periods.append((int(ticks[start]), int(ticks[end - 1])))
        return aside

    def _note(
        self,
        reason: ScreeningCheck,
        ticks: Array,
        sensors: Sequence[str],
        value: float | None = None,
    ) -> None:
        for own in (ticks[burst] for burst in self._bursts(ticks)):
            self.findings.append(
                Finding(reason, self.moment(own[0]), self.moment(own[-1]), len(own), sensors, value)
            )

    def _bursts(self, ticks: Array) -> list[Array]:
        """Split the places of some ticks where they are a day or more apart, unless they are
        scattered all over.
        """
        bursts = np.split(np.arange(len(ticks)), np.flatnonzero(np.diff(ticks) > self.apart) + 1)
        return bursts if len(bursts) <= MOST_BURSTS else [np.arange(len(ticks))]


def _faults(episodes: list[Episode], values: Array) -> list[Episode]:
    """Leave the changeovers out of some unusual episodes. Those are rare, and must be learned."""
    unusual = covered(np.array([(episode.start, episode.end) for episode in episodes]), len(values))
    for rows in changeovers(values) if episodes else ():
        if unusual[rows].mean() >= 0.5:  # otherwise a fault just happened to meet one
            episodes = [
                episode
                for episode in episodes
                if not ((rows >= episode.start) & (rows < episode.end)).any()
            ]
    return episodes


def _sparing_last_readings(aside: Array, values: Array) -> Array:
    """Keep an odd stretch that holds all of a sensor's readings, as there is nothing else to learn
    it from.
    """
    known = ~np.isnan(values)
    would_be_lost = ~known[~aside].any(0)
    return aside & ~known[:, would_be_lost].any(1)
