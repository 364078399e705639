"""What bad data in the history costs, with screening and without."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite, formatted
from benchmarks.harness.tables import Table
from benchmarks.protocols.dirty import CASES, measure
from benchmarks.protocols.public_sets import entities_of

SETS = ("smd", "asd", "batadal")
VARIANTS = {"screened": True, "unscreened": False}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for name in SETS:
        for entity, case, variant in product(entities_of(data, name), CASES, VARIANTS):
            spoiled = partial(measure, data, entity, case, VARIANTS[variant], seed)
            yield Job(f"{case}/{entity}", variant, spoiled)


def tables(results: Results) -> Iterator[Table]:
    rows = []
    for variant, name in product(VARIANTS, SETS):
        f1 = {case: results.of(f"{case}/{name}", variant=variant).mean("f1") for case in CASES}
        cells = []
        for case, reference in CASES.items():
            if case == reference or None in (f1[case], f1[reference]):
                cells.append(formatted(f1[case], ".3f"))
            else:
                cells.append(f"{f1[case] - f1[reference]:+z.3f}")
        rows.append([variant, f"`{name}`", *cells])
    yield Table("dirty", ["", "", *(case.capitalize() for case in CASES)], rows)


SUITE = Suite("What does bad data in the history cost?", jobs, tables)
