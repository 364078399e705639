"""What each paper's defining part is worth."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean, stdev

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols.parts import PARTS, SETS, measure


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for name, detector in product(SETS, PARTS):
        yield Job(name, detector, partial(measure, data, name, detector, seed))


def tables(results: Results) -> Iterator[Table]:
    rows = [
        [f"`{detector}`", part, *(_cell(results.of(name, variant=detector), part) for name in SETS)]
        for detector, parts in PARTS.items()
        for part in parts
    ]
    yield Table("parts", ["", "Part", *(name.capitalize() for name in SETS)], rows)


def _cell(results: Results, part: str) -> str:
    gains = results.values(part)
    if not gains:
        return "-"
    spread = f" ± {stdev(gains):.2f}" if len(gains) > 1 else ""
    return f"{results.cell(auc_pr='.2f')} ({fmean(gains):+z.2f}{spread})"


SUITE = Suite("What does each paper's defining part add?", jobs, tables, seeds=3)
