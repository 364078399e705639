"""One training step of each network, against the same network on plain layers."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols.layers import NAMES, measure

COLUMNS = {
    "Plain layers, ms": {"plain ms": ".0f"},
    "Ours, ms": {"ours ms": ".1f"},
    "Speed-up": {"speed-up": ".1f"},
    "Ours in bfloat16, ms": {"bfloat16 ms": ".0f"},
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for name in NAMES:
        yield Job("training step", name, partial(measure, name))


def tables(results: Results) -> Iterator[Table]:
    rows = [
        [f"`{name}`", *(results.of(variant=name).cell(**formats) for formats in COLUMNS.values())]
        for name in results.variants()
    ]
    yield Table("layers", ["", *COLUMNS], rows)


SUITE = Suite("Are our layers faster than plain ones?", jobs, tables, is_timed=True)
