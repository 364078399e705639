"""What each detector learns of a simulated plant, whose true relations are known."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols import plant
from sensorgraph.detectors.settings import PARAMETERS

COLUMNS = {
    "AUC-PR": {"auc_pr": ".2f"},
    "F1": {"f1": ".2f"},
    "Faults found": {"event_recall": ".0%"},
    "Cause in the top 3": {"cause": ".0%"},
    "Healthy": {"healthy": ".2%"},
    "Graph": {"graph": ".0%"},
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for detector in PARAMETERS:
        yield Job("plant", detector, partial(plant.measure, detector, seed))
    yield Job("plant", "correlation", partial(plant.measure_correlation, seed))


def tables(results: Results) -> Iterator[Table]:
    rows = [
        [f"`{name}`", *(results.of(variant=name).cell(**formats) for formats in COLUMNS.values())]
        for name in PARAMETERS
    ]
    correlation = results.of(variant="correlation")
    blanks = [""] * (len(COLUMNS) - 1)
    rows.append(["plain correlation", *blanks, correlation.cell(graph=".0%")])
    rows.append(["chance", *blanks, correlation.cell(**{"chance graph": ".0%"})])
    yield Table("graphs", ["", *COLUMNS], rows)


SUITE = Suite("Which detector finds the true relations?", jobs, tables, seeds=3)
