"""Time and memory through each interface."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table, rounded
from benchmarks.protocols import commands, speed

DETECTORS = ("fusion", "gslad", "grelen", "fusagnet", "stgaan", "eh_gam_egan", "gdn")


def jobs(data: Path, seed: int) -> Iterator[Job]:
    """List the jobs. Nothing in them is random, so another seed repeats the timing."""
    work = {
        "Reading a CSV file of 1,200,000 rows and 127 sensors": partial(
            speed.read_csv, 1_200_000, 127
        ),
        "Fitting 520,000 rows of 100 sensors": partial(speed.fit, 520_000, 100),
        "Fitting 20,000 rows of 1,000 sensors": partial(speed.fit, 20_000, 1_000),
        "Scoring 100 sensors in a batch": partial(speed.score, 200_000, 100),
        "Streaming one row of 38 sensors": partial(speed.stream, 3_000, 38),
        "Posting one row of 20 sensors": partial(commands.post_rows, 20),
        "A run on an SMD server": partial(commands.run_a_server, data),
        "A run on 100 small assets": partial(commands.run_a_fleet, 100),
    }
    for case, measure in work.items():
        yield Job(case, "fusion", measure)
    for detector in DETECTORS:
        measure = partial(speed.fit_and_score_a_server, data, detector)
        yield Job("Fitting and scoring an SMD server on one core", detector, measure)


def tables(results: Results) -> Iterator[Table]:
    rows = []
    for case in results.cases():
        for variant in results.of(case).variants():
            timings = results.of(case, variant=variant)
            units = next(iter(timings)).figures
            figures = [f"{rounded(median(timings.values(unit)))} {unit}" for unit in units]
            rows.append([case, f"`{variant}`", ", ".join(figures)])
    yield Table("speed", ["Work", "Detector", "Cost"], rows)


SUITE = Suite("How long does each kind of work take?", jobs, tables, is_timed=True)
