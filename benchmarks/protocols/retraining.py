"""Replay years of a real machine with a retraining every two weeks, and nobody answering.

It is replayed untouched, with wear, and with a replaced part that is accepted at the next run.
"""

from copy import copy, deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.harness.suite import Figures
from benchmarks.protocols.alerts import as_inputs
from benchmarks.protocols.field import kind_of, rows_of
from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import within
from sensorgraph.core.time import DAY, tick_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.lifecycle.recorder import IncidentRecorder
from sensorgraph.params import AssetSettings
from sensorgraph.reading.read import read
from sensorgraph_flows.backtest import Backtest

FRESH, WEAR_DAYS, DAYS_AFTER = 42 * DAY, 120, 60
BRANCHING_DAY = 364  # the replays of a machine are the same until then


@dataclass(frozen=True)
class Wear:
    sensor: str
    factor: float = 0  # at its full size
    offset: float = 0
    day: int = 400  # on which it begins


WEAR = {
    "haute_borne": Wear("power", factor=-0.2),
    "district_heating": Wear("t_ret_prim", offset=6, day=370),
    "gas_turbine": Wear("TEY", factor=-0.04),
    "ett": Wear("HUFL", factor=-0.2),
}


# in November, as for the others. Its history begins in May, and has no data the next summer
LATER = {"district_heating/L12": 529}


def changed(rows: Readings, wear: Wear, days: float) -> Readings:
    """Plant a change that takes some days to reach its full size, and end the rows two months after
    that.
    """
    age = (rows.clock - rows.clock[0]) / DAY - wear.day
    values, column = rows.values.copy(), rows.sensors.index(wear.sensor)
    values[:, column] += (age / days).clip(0, 1) * (wear.factor * values[:, column] + wear.offset)
    return replace(rows, values=values).take(age < days + DAYS_AFTER)


def replays(
    machine: str, rows: Readings, wear: Wear, seed: int
) -> tuple[Backtest, Backtest, Backtest]:
    """Return the untouched replay, the one with wear, and the one with a replaced part."""
    sections = {"sensors": as_inputs(kind_of(machine).inputs), "train": {"seed": seed}}
    untouched = Backtest("machine", rows, AssetSettings.parse(sections), "fusion")
    for run in untouched.replay("14d", "14d"):
        if tick_of(run["time"]) - rows.clock[0] > (BRANCHING_DAY - 14) * DAY:
            break
    worn, replaced = (branched(untouched, changed(rows, wear, days)) for days in (WEAR_DAYS, 1e-6))

    def accept_once(incident: Incident) -> str | None:
        is_first = not any(one.verdicts for one in replaced.incidents())
        # The change may have joined a real incident of the days before.
        shows_it = (
            wear.sensor in incident.main_sensors
            and tick_of(incident.seen) >= rows.clock[0] + wear.day * DAY
        )
        return (
            "normal"
            if is_first and incident.is_open and incident.kind != "data" and shows_it
            else None
        )

    replaced.answer = accept_once
    for backtest in (untouched, worn, replaced):
        list(backtest.replay("14d", "14d"))
    return untouched, worn, replaced


def branched(backtest: Backtest, rows: Readings) -> Backtest:
    """Copy a replay that was broken off, to go on with other rows."""
    branch = copy(backtest)
    branch.whole, branch.runs, branch.review = rows, list(backtest.runs), deepcopy(backtest.review)
    branch.recorder = IncidentRecorder(Ledger.in_memory(), backtest.asset)
    branch.recorder.ledger.restore(backtest.asset, backtest.incidents())
    return branch


def about_the_machine(backtest: Backtest) -> list[Incident]:
    return [incident for incident in backtest.incidents() if incident.kind != "data"]


def measure(data: Path, machine: str, seed: int) -> Figures:
    wear = WEAR[machine.partition("/")[0]]
    wear = replace(wear, day=LATER.get(machine, wear.day))
    untouched, worn, replaced = replays(machine, read(rows_of(data, machine)), wear, seed)
    return {
        **untouched_figures(untouched),
        **wear_figures(worn, untouched, wear),
        **replacement_figures(replaced, untouched, wear),
    }


def untouched_figures(backtest: Backtest) -> Figures:
    clock = backtest.whole.clock[backtest.first_live_row :]
    incidents = about_the_machine(backtest)
    lasting = [
        (tick_of(incident.raised), tick_of(incident.seen))
        for incident in incidents
        if incident.kind == "lasting"
    ]
    warned = [
        (tick_of(changes[0].time), tick_of(incident.seen))
        for incident in incidents
        if (changes := [change for change in incident.priorities if change.priority != "notice"])
    ]
    months = len(np.unique(clock // DAY)) / 30
    ages = [tick_of(run["time"]) - tick_of(run["trained_until"]) for run in backtest.runs]
    return {
        "a month": len(incidents) / months,
        "warnings a month": len(warned) / months,
        "warning open": within(clock, warned).mean(),
        "open": within(clock, lasting).mean(),
        "fresh": np.mean(np.array(ages) < FRESH),
    }


def after_change(backtest: Backtest, wear: Wear) -> list[Incident]:
    """List the incidents about the changed sensor that were raised after the change began."""
    begin = backtest.whole.clock[0] + wear.day * DAY
    return [
        one
        for one in about_the_machine(backtest)
        if wear.sensor in one.main_sensors and tick_of(one.raised) >= begin
    ]


def caused(backtest: Backtest, untouched: Backtest, wear: Wear) -> list[Incident]:
    """List those of them that the untouched replay does not raise within a day."""
    anyway = [tick_of(one.raised) for one in after_change(untouched, wear)]
    return [
        one
        for one in after_change(backtest, wear)
        if all(abs(tick_of(one.raised) - at) > DAY for at in anyway)
    ]


def wear_figures(worn: Backtest, untouched: Backtest, wear: Wear) -> Figures:
    """Give the share of its size at which the wear became a lasting incident, if it ever did."""
    lasting = [incident for incident in caused(worn, untouched, wear) if incident.kind == "lasting"]
    size = None
    if lasting:
        day = (tick_of(lasting[0].raised) - worn.whole.clock[0]) / DAY
        size = min((day - wear.day) / WEAR_DAYS, 1)
    return {
        "wear found": bool(lasting),
        "wear size": size,
        "wear open": any(incident.is_open for incident in after_change(worn, wear)),
    }


def replacement_figures(replaced: Backtest, untouched: Backtest, wear: Wear) -> Figures:
    """Count the replaced part's incidents before the verdict, and after it."""
    answered = [incident for incident in replaced.incidents() if incident.verdicts]
    verdict_time = tick_of(answered[0].scope.until) if answered else np.inf
    raised = [tick_of(incident.raised) for incident in caused(replaced, untouched, wear)]
    return {
        "before verdict": sum(time <= verdict_time for time in raised),
        "after verdict": sum(time > verdict_time for time in raised),
        "learned": any(not incident.is_open for incident in answered),
    }
