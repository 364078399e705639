"""Years of retraining on real machines, with nobody answering: what is told, how fresh the models
stay, and changes.

The protocol is in docs/benchmarks.md.
"""

import argparse
import logging
from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from benchmarks.field import KINDS, OTHERS
from sensorgraph.core.readings import Readings
from sensorgraph.core.stretches import within
from sensorgraph.core.time import DAY, tick_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.wording import summary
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
LATER = {"L12": 529}


def machines(data: Path) -> Iterator[tuple[str, str, Readings]]:
    for name in WEAR:
        kind = (KINDS | OTHERS)[name]
        for file in sorted(data.glob(f"field/{name}/*/history.csv.gz")):
            rows = pl.read_csv(file, try_parse_dates=True, infer_schema_length=None)
            yield (
                name,
                file.parent.name,
                read(
                    rows.rename({rows.columns[0]: "timestamp"}).drop(kind.dropped).filter(kind.rows)
                ),
            )


def changed(rows: Readings, wear: Wear, days: float) -> Readings:
    """Plant a change that takes some days to reach its full size, and end the rows two months after
    that.
    """
    age = (rows.clock - rows.clock[0]) / DAY - wear.day
    values, column = rows.values.copy(), rows.sensors.index(wear.sensor)
    values[:, column] += (age / days).clip(0, 1) * (wear.factor * values[:, column] + wear.offset)
    return replace(rows, values=values).take(age < days + DAYS_AFTER)


def replays(name: str, rows: Readings, wear: Wear) -> tuple[Backtest, Backtest, Backtest]:
    """Replay a machine untouched, with wear, and with a replaced part that a person accepts at the
    next run.
    """
    settings = AssetSettings.parse(
        {"sensors": {sensor: {"role": "input"} for sensor in (KINDS | OTHERS)[name].inputs}}
    )
    untouched = Backtest(name, rows, settings, "fusion")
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


def measure(backtest: Backtest) -> list[float]:
    """Return the incidents a month, the share of rows under a lasting one, and the share of fresh
    champions.
    """
    clock, incidents = backtest.whole.clock[backtest.first_live_row :], about_the_machine(backtest)
    lasting = [
        (tick_of(one.raised), tick_of(one.seen)) for one in incidents if one.kind == "lasting"
    ]
    fresh = [tick_of(run["time"]) - tick_of(run["trained_until"]) < FRESH for run in backtest.runs]
    return [
        30 * len(incidents) / len(np.unique(clock // DAY)),
        within(clock, lasting).mean(),
        np.mean(fresh),
    ]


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


def wear_told(worn: Backtest, untouched: Backtest, wear: Wear) -> str:
    lasting = [one for one in caused(worn, untouched, wear) if one.kind == "lasting"]
    size = (
        lasting
        and ((tick_of(lasting[0].raised) - worn.whole.clock[0]) / DAY - wear.day) / WEAR_DAYS
    )
    is_open = any(one.is_open for one in after_change(worn, wear))
    return f"{f'{min(size, 1):.0%}' if lasting else 'never'} | {'yes' if is_open else 'no'}"


def replacement_told(replaced: Backtest, untouched: Backtest, wear: Wear) -> str:
    """Count its incidents before the verdict, and after."""
    answered = next((one.scope.until for one in replaced.incidents() if one.verdicts), None)
    raised = [tick_of(one.raised) for one in caused(replaced, untouched, wear)]
    later = sum(at > tick_of(answered) for at in raised) if answered else 0
    is_learned = any(one.verdicts and not one.is_open for one in replaced.incidents())
    return f"{len(raised) - later} | {later if is_learned else 'not learned'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", help="these machines")
    parser.add_argument(
        "--verbose",
        action="store_true",
        help="list the incidents, and the runs that did not promote",
    )
    arguments, measured = parser.parse_args(), []
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    line = "| {} | {:.2f} | {:.0%} | {:.0%} |"
    print(
        "| machine | a month | open | fresh | wear raised at | open at the end | replaced part | "
        "after the verdict |"
    )
    for name, machine, rows in machines(arguments.data):
        if arguments.only and machine not in arguments.only:
            continue
        wear = replace(WEAR[name], day=LATER.get(machine, WEAR[name].day))
        untouched, worn, replaced = replays(name, rows, wear)
        if arguments.verbose:
            print(
                *(
                    f"{run['time']} {run['reason']}"
                    for run in untouched.runs
                    if run["decision"] != "promoted"
                ),
                sep="\n",
            )
            for incidents in (
                about_the_machine(untouched),
                after_change(worn, wear),
                after_change(replaced, wear),
            ):
                print(
                    *(f"{one.raised} {one.end} {one.verdict} {summary(one)}" for one in incidents),
                    "",
                    sep="\n",
                )
        measured.append(measure(untouched))
        changes = (
            f"{wear_told(worn, untouched, wear)} | {replacement_told(replaced, untouched, wear)} |"
        )
        print(line.format(f"{name} {machine}", *measured[-1]), changes, flush=True)
    print(line.format("mean", *np.mean(measured, 0)))


if __name__ == "__main__":
    main()
