"""On real machines: the share of small planted faults that incidents find, and the incidents of an
untouched year.

A model learns from one year, or from its last days, and watches the next. The protocol is in
docs/benchmarks.md.
"""

import argparse
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl

import sensorgraph
from sensorgraph.core.types import Json

TIME = pl.col("timestamp")
DAY, YEAR = timedelta(days=1), timedelta(days=365)
FIRST_FAULT, FAULT, BETWEEN_FAULTS, GRACE = 10 * DAY, 3 * DAY, 21 * DAY, DAY / 4
LEAST_FAULT_ROWS = 30
NAMED = 3  # a fault's sensor must be among an incident's first


@dataclass(frozen=True)
class Machines:
    faults: Sequence[pl.Expr]  # they take turns
    is_working: pl.Expr = field(default_factory=lambda: pl.lit(True))
    rows: pl.Expr = field(default_factory=lambda: pl.lit(True))
    dropped: Sequence[str] = ()
    inputs: Sequence[str] = ()
    history: timedelta = YEAR


KINDS = {
    "haute_borne": Machines(
        [pl.col("power") * 0.85, pl.col("pitch") + 3],
        (pl.col("power") > 200).fill_null(False).mean() > 0.4,
        inputs=["wind*", "outdoor*"],
    ),
    "district_heating": Machines(
        [pl.col("t_ret_prim") + 4, pl.col("t_sup_sec") - 4],
        (pl.col("t_sup_prim") > 50).fill_null(False).mean() > 0.6,
        # commissioned, and logged hourly
        TIME.is_between(datetime(2019, 11, 1), datetime(2024, 1, 1), "left"),
        dropped=["pe"],
        inputs=["t_amb", "t_ref", "t_sup_prim"],
    ),
    "gas_turbine": Machines(
        [pl.col("TEY") * 0.98, pl.col("CDP") * 0.98, pl.col("TAT") + 5], inputs=["AT", "AP", "AH"]
    ),
}

# These played no part in choosing the defaults.
OTHERS = {
    "ett": Machines([pl.col("HUFL") * 0.85, pl.col("MULL") + 1]),
    "transformer_iot": Machines(
        [pl.col("OTI") + 5, pl.col("IL1") * 0.85, pl.col("VL1") * 0.98], history=120 * DAY
    ),
}


def with_faults(
    year: pl.DataFrame, kind: Machines
) -> tuple[pl.DataFrame, list[tuple[datetime, str]]]:
    """Plant a fault every three weeks, or as soon after that as the machine works."""
    faulty, planted, start = year, [], year["timestamp"][0] + FIRST_FAULT
    while start + FAULT + DAY < year["timestamp"][-1]:
        during = TIME.is_between(start, start + FAULT, "left")
        rows = year.filter(during)
        if len(rows) <= LEAST_FAULT_ROWS or not rows.select(kind.is_working).item():
            start += DAY
            continue
        fault = kind.faults[len(planted) % len(kind.faults)]
        sensor = fault.meta.output_name()
        faulty = faulty.with_columns(pl.when(during).then(fault).otherwise(sensor).alias(sensor))
        planted.append((start, sensor))
        start += BETWEEN_FAULTS
    return faulty, planted


def about_the_machine(model: sensorgraph.Model, rows: pl.DataFrame) -> list[Json]:
    return [incident for incident in model.incidents(rows) if incident["kind"] != "data"]


def tells(incidents: Sequence[Json], start: datetime, sensor: str) -> bool:
    return any(
        start <= datetime.fromisoformat(incident["raised"]) <= start + FAULT + GRACE
        and sensor in [entry["sensor"] for entry in incident["sensors"][:NAMED]]
        for incident in incidents
    )


def measure(model: sensorgraph.Model, year: pl.DataFrame, kind: Machines) -> list[float]:
    """Return the share of faults found; and in the untouched year, the incidents a month and the
    share under one.
    """
    faulty, planted = with_faults(year, kind)
    untouched, told = about_the_machine(model, year), about_the_machine(model, faulty)
    found = [tells(told, *fault) and not tells(untouched, *fault) for fault in planted]
    times, is_open = year["timestamp"], np.zeros(len(year), bool)
    for incident in untouched:
        end = datetime.fromisoformat(incident["end"]) if incident["end"] else times[-1]
        is_open |= times.is_between(datetime.fromisoformat(incident["raised"]), end).to_numpy()
    return [
        float(np.mean(found)),
        30 * len(untouched) / times.dt.date().n_unique(),
        float(is_open.mean()),
    ]


def years_of(
    data: Path, later: bool, kinds: dict[str, Machines] = KINDS
) -> Iterator[tuple[str, Machines, pl.DataFrame, pl.DataFrame]]:
    """Yield each machine's first year with its second, or each of its `later` years with the
    next.
    """
    for name, kind in kinds.items():
        for file in sorted(data.glob(f"field/{name}/*/history.csv.gz")):
            rows = pl.read_csv(file, try_parse_dates=True, infer_schema_length=None)
            rows = rows.rename({rows.columns[0]: "timestamp"}).drop(kind.dropped).filter(kind.rows)
            first, last = rows["timestamp"][0], rows["timestamp"][-1]
            for number in range(2, int((last - first) / YEAR + 0.1)) if later else [1]:
                split = first + number * kind.history
                history = rows.filter(TIME.is_between(split - YEAR, split, "left"))
                yield (
                    f"{name} {file.parent.name}, year {number + 1}",
                    kind,
                    history,
                    rows.filter(TIME.is_between(split, split + YEAR)),
                )


def borrowed_years(
    data: Path, days: int
) -> Iterator[tuple[str, Machines, sensorgraph.Model, pl.DataFrame]]:
    """Yield each machine's second year with a sister's model, which is adjusted to the last days of
    its first.
    """
    machines = list(years_of(data, later=False))
    for sister, kind, sisters_history, _ in machines:
        followers = [one for one in machines if one[1] is kind and one[0] != sister]
        model = sensorgraph.fit(sisters_history) if followers else None
        for name, _, history, year in followers:
            own = history.filter(TIME.ge(year["timestamp"][0] - days * DAY))
            yield (
                f"{name}, like {sister.split()[1].rstrip(',')}",
                kind,
                sensorgraph.fit(own, like=model),
                year,
            )


def trained_years(
    arguments: argparse.Namespace,
) -> Iterator[tuple[str, Machines, sensorgraph.Model, pl.DataFrame]]:
    for name, kind, history, year in years_of(
        arguments.data, arguments.later, OTHERS if arguments.others else KINDS
    ):
        history = history.filter(TIME.ge(year["timestamp"][0] - arguments.days * DAY))
        sensors = {sensor: {"role": "input"} for sensor in kind.inputs if arguments.inputs}
        yield name, kind, sensorgraph.fit(history, arguments.detector, sensors=sensors), year


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--days", type=int, default=365, help="of history")
    parser.add_argument("--detector", default="fusion")
    parser.add_argument("--later", action="store_true", help="watch the third and later years")
    parser.add_argument(
        "--others",
        action="store_true",
        help="watch two machines that the defaults were not chosen on",
    )
    parser.add_argument(
        "--inputs", action="store_true", help="name the weather and the supply as inputs"
    )
    parser.add_argument(
        "--like", action="store_true", help="adjust a sister's model to those days, and train none"
    )
    arguments, measured = parser.parse_args(), []
    logging.disable(logging.WARNING)
    line = "| {} | {:.0%} | {:.2f} | {:.0%} |"
    print("| machine | found | incidents a month | open |")
    years = (
        borrowed_years(arguments.data, arguments.days)
        if arguments.like
        else trained_years(arguments)
    )
    for name, kind, model, year in years:
        measured.append(measure(model, year, kind))
        print(line.format(name, *measured[-1]), flush=True)
    print(line.format("mean", *np.mean(measured, 0)))


if __name__ == "__main__":
    main()
