"""Years of retraining on real machines, with nobody answering: what is told, how fresh the models stay, and wear.

The protocol is in docs/benchmarks.md.
"""

import argparse
import logging
from collections.abc import Iterator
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
from sensorgraph.incidents.wording import summary
from sensorgraph.params import AssetSettings
from sensorgraph.reading.read import read
from sensorgraph_flows.backtest import Backtest

FRESH, WEAR_DAYS = 42 * DAY, 120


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


def machines(data: Path) -> Iterator[tuple[str, str, Readings]]:
    for name in WEAR:
        kind = (KINDS | OTHERS)[name]
        for file in sorted(data.glob(f"field/{name}/*/history.csv.gz")):
            rows = pl.read_csv(file, try_parse_dates=True, infer_schema_length=None)
            yield (
                name,
                file.parent.name,
                read(rows.rename({rows.columns[0]: "timestamp"}).drop(kind.dropped).filter(kind.rows)),
            )


def worn(rows: Readings, wear: Wear) -> Readings:
    """Plant the wear, and end the rows two months after it has reached its full size."""
    size = ((rows.clock - rows.clock[0]) / DAY - wear.day) / WEAR_DAYS
    values, column = rows.values.copy(), rows.sensors.index(wear.sensor)
    values[:, column] += size.clip(0, 1) * (wear.factor * values[:, column] + wear.offset)
    return replace(rows, values=values).take(size < 1.5)


def replay(name: str, rows: Readings) -> Backtest:
    settings = AssetSettings.parse({"sensors": {sensor: {"role": "input"} for sensor in (KINDS | OTHERS)[name].inputs}})
    backtest = Backtest(name, rows, settings, "fusion")
    list(backtest.replay("14d", "14d"))
    return backtest


def about_the_machine(backtest: Backtest) -> list[Incident]:
    return [incident for incident in backtest.incidents() if incident.kind != "data"]


def measure(backtest: Backtest) -> list[float]:
    """Return the incidents a month, the share of rows under a lasting one, and the share of fresh champions."""
    clock, incidents = backtest.whole.clock[backtest.first_live_row :], about_the_machine(backtest)
    lasting = [(tick_of(one.raised), tick_of(one.seen)) for one in incidents if one.kind == "lasting"]
    fresh = [tick_of(run["time"]) - tick_of(run["trained_until"]) < FRESH for run in backtest.runs]
    return [30 * len(incidents) / len(np.unique(clock // DAY)), within(clock, lasting).mean(), np.mean(fresh)]


def wear_told(backtest: Backtest, wear: Wear) -> str:
    begin = backtest.whole.clock[0] + wear.day * DAY
    own = [one for one in about_the_machine(backtest) if wear.sensor in one.main_sensors and tick_of(one.seen) > begin]
    lasting = [one for one in own if one.kind == "lasting" and tick_of(one.raised) > begin]
    if not lasting:
        return "not raised | no"
    size = (tick_of(lasting[0].raised) - begin) / DAY / WEAR_DAYS
    return f"at {size:.0%} of its size | {'yes' if any(one.is_open for one in own) else 'no'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", help="these machines")
    parser.add_argument("--wear", action="store_true", help="plant wear in the second year")
    parser.add_argument("--verbose", action="store_true", help="list the incidents, and the runs that did not promote")
    arguments, measured = parser.parse_args(), []
    logging.disable(logging.WARNING)
    threadpool_limits(1)
    line = "| {} | {:.2f} | {:.0%} | {:.0%} |"
    print("| machine | wear raised | open at the end |" if arguments.wear else "| machine | a month | open | fresh |")
    for name, machine, rows in machines(arguments.data):
        if arguments.only and machine not in arguments.only:
            continue
        backtest = replay(name, worn(rows, WEAR[name]) if arguments.wear else rows)
        if arguments.verbose:
            print(
                *(f"{run['time']} {run['reason']}" for run in backtest.runs if run["decision"] != "promoted"), sep="\n"
            )
            print(*(f"{one.raised} {one.end} {summary(one)}" for one in about_the_machine(backtest)), sep="\n")
        if arguments.wear:
            print(f"| {name} {machine} | {wear_told(backtest, WEAR[name])} |", flush=True)
        else:
            measured.append(measure(backtest))
            print(line.format(f"{name} {machine}", *measured[-1]), flush=True)
    if measured:
        print(line.format("mean", *np.mean(measured, 0)))


if __name__ == "__main__":
    main()
