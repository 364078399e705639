"""The monitor and the console for a fleet in PostgreSQL."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table, rounded
from benchmarks.protocols.monitor import measure

FLEET_SIZES = (20, 200)


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for assets in FLEET_SIZES:
        yield Job(f"{assets} assets", "fusion", partial(measure, assets))


def tables(results: Results) -> Iterator[Table]:
    figures = dict.fromkeys(name for result in results for name in result.figures)
    rows = [
        [figure, *(rounded(median(results.of(case).values(figure))) for case in results.cases())]
        for figure in figures
    ]
    yield Table("monitor", ["", *results.cases()], rows)


SUITE = Suite("What does it cost to watch a fleet?", jobs, tables, is_timed=True)
