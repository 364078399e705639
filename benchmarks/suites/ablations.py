"""`fusion` without each of its parts, and with each kind of threshold."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.harness.suite import Job, Results, Suite, formatted, mean_of
from benchmarks.harness.tables import Table
from benchmarks.protocols.accuracy import measure
from benchmarks.protocols.public_sets import NINE, entities_of

VARIANTS = {
    "the whole": {},
    "no relations": {"parameters": {"relations": False}},
    "no forecast": {"parameters": {"forecast": False}},
    "no modes": {"parameters": {"modes": 1}},
    "no screening": {"prepare": {"screen": False}},
    "no whitening": {"calibration": {"shrinkage": 1}},
    "no fast scale": {"calibration": {"fast_rows": 1}},
    "no slow scale": {"calibration": {"slow_rows": None}},
    "threshold quantile": {"calibration": {"threshold": "quantile"}},
    "threshold pot": {"calibration": {"threshold": "pot"}},
    "threshold max": {"calibration": {"threshold": "max"}},
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for name in NINE:
        for entity in entities_of(data, name):
            for variant, keywords in VARIANTS.items():
                yield Job(entity, variant, partial(measure, data, entity, "fusion", keywords, seed))


def tables(results: Results) -> Iterator[Table]:
    rows = []
    for variant in results.variants():
        sets = [group for name in NINE if (group := results.of(name, variant=variant))]
        rows.append(
            [
                variant,
                formatted(mean_of(group.mean("auc_pr") for group in sets), ".3f"),
                formatted(mean_of(group.mean("f1") for group in sets), ".3f"),
                formatted(median(group.mean("false_alarm_rate") for group in sets), ".1%"),
            ]
        )
    header = ["Over the nine sets", "Mean AUC-PR", "Mean F1", "Median false alarms"]
    yield Table("ablations", header, rows)


SUITE = Suite("What does each part of fusion add?", jobs, tables)
