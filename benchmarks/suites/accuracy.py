"""Every detector's row scores on public data, and how well it ranks the causes."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols.accuracy import measure, measure_isolation_forest
from benchmarks.protocols.public_sets import (
    NINE,
    PUBLISHED_SPLITS,
    SERVERS,
    SPACECRAFT,
    entities_of,
)

FOREST = "isolation forest"
QUICK_DETECTORS = ("fusion", "mahalanobis", "pca", FOREST, "random")
NETWORKS = ("gslad", "grelen", "fusagnet", "stgaan", "eh_gam_egan", "gdn")


def jobs(data: Path, seed: int) -> Iterator[Job]:
    plan = [(name, QUICK_DETECTORS) for name in (*NINE, *SPACECRAFT)]
    plan += [(name, NETWORKS) for name in PUBLISHED_SPLITS]
    for name, detectors in plan:
        for entity in entities_of(data, name):
            for detector in detectors:
                if detector == FOREST:
                    yield Job(entity, FOREST, partial(measure_isolation_forest, data, entity, seed))
                else:
                    yield Job(entity, detector, partial(measure, data, entity, detector, {}, seed))


def tables(results: Results) -> Iterator[Table]:
    def table(name: str, detectors: Sequence[str], sets: Sequence[str], **formats: str) -> Table:
        rows = [
            [
                detector if detector == FOREST else f"`{detector}`",
                *(results.of(set_name, variant=detector).cell(**formats) for set_name in sets),
            ]
            for detector in detectors
        ]
        return Table(name, ["", *(f"`{set_name}`" for set_name in sets)], rows)

    formats = {"auc_pr": ".3f", "f1": ".3f", "false_alarm_rate": ".1%"}
    every_detector = [QUICK_DETECTORS[0], *NETWORKS, *QUICK_DETECTORS[1:]]
    further_sets = [name for name in NINE if name not in PUBLISHED_SPLITS]
    yield table("accuracy", every_detector, PUBLISHED_SPLITS, **formats)
    yield table("further sets", QUICK_DETECTORS, further_sets, **formats)
    yield table("spacecraft", QUICK_DETECTORS, SPACECRAFT, **formats)

    diagnosis = table("diagnosis", ["fusion"], SERVERS, hit_rate=".2f", ndcg=".2f")
    z_formats = {"z hit_rate": ".2f", "z ndcg": ".2f"}
    by_z_score = [results.of(name, variant="fusion").cell(**z_formats) for name in SERVERS]
    rows = [*diagnosis.rows, ["z-score of each reading", *by_z_score]]
    yield Table(diagnosis.name, diagnosis.header, rows)


SUITE = Suite("Which detector scores rows best on public data?", jobs, tables)
