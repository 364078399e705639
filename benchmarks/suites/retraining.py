"""Years of unattended retraining on real machines."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols import field, retraining

COLUMNS = {
    "Incidents a month": {"a month": ".2f"},
    "Open": {"open": ".0%"},
    "Warnings a month / open": {"warnings a month": ".2f", "warning open": ".0%"},
    "Fresh": {"fresh": ".0%"},
    "Wear: found / at this size / open at the end": {
        "wear found": ".0%",
        "wear size": ".0%",
        "wear open": ".0%",
    },
    "Replaced part: incidents / after the verdict / learned": {
        "before verdict": ".2g",
        "after verdict": ".2g",
        "learned": ".0%",
    },
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for machine in (*field.MACHINES, field.POWER_TRANSFORMER):
        yield Job(machine, "fusion", partial(retraining.measure, data, machine, seed))


def tables(results: Results) -> Iterator[Table]:
    groups = {f"`{machine}`": results.of(machine) for machine in results.cases()}
    rows = [
        [title, *(group.cell(**formats) for formats in COLUMNS.values())]
        for title, group in (groups | {"Mean": results}).items()
    ]
    yield Table("retraining", ["", *COLUMNS], rows)


SUITE = Suite("Does retraining keep models fresh without absorbing wear?", jobs, tables)
