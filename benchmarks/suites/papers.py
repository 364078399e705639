"""The five published detectors under their papers' metric, and at their papers' sizes."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols.accuracy import measure, measure_joined
from benchmarks.protocols.public_sets import SPACECRAFT, entities_of

PAPERS_RULE = {"calibration": {"score": "paper"}}
PRESETS = ("paper", "cpu")
# The point-adjusted F1 that each paper reports.
REPORTED = {
    "gslad": {"msl": 0.987, "smap": 0.972},
    "grelen": {"smd": 0.915},
    "fusagnet": {},
    "stgaan": {"msl": 0.913},
    "eh_gam_egan": {"smd": 0.972, "msl": 0.918, "smap": 0.910},
    "random": {},
}


class Subset(NamedTuple):
    """Data that a paper used, or the nearest to it, and small enough for its sizes on a CPU."""

    title: str
    name: str
    entities: slice
    newest_rows: int | None = None


SUBSETS = {
    "gslad": Subset("SMAP's A-1 and E-5", "smap", slice(None, None, 30)),
    "grelen": Subset("SMD's machine-1-6, its last 1,000 rows", "smd", slice(1), 1_000),
    "fusagnet": Subset("BATADAL", "batadal", slice(None)),
    "stgaan": Subset("MSL's C-1, M-2 and S-2", "msl", slice(None, None, 10)),
    "eh_gam_egan": Subset("SMD's machine-1-6, its last 10,000 rows", "smd", slice(1), 10_000),
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    for detector, subset in SUBSETS.items():
        for entity in entities_of(data, subset.name)[subset.entities]:
            for preset in PRESETS:
                arguments = (data, entity, detector, {"train": {"preset": preset}}, seed)
                sized = partial(measure, *arguments, subset.newest_rows)
                yield Job(f"{preset}/{entity}", detector, sized)
    for detector in REPORTED:
        for entity in entities_of(data, "smd"):
            server = partial(measure, data, entity, detector, PAPERS_RULE, seed)
            yield Job(f"rule/{entity}", detector, server)
        for name in SPACECRAFT:
            joined = partial(measure_joined, data, name, detector, PAPERS_RULE, seed)
            yield Job(f"rule/{name}", detector, joined)


def tables(results: Results) -> Iterator[Table]:
    sets = ("smd", *SPACECRAFT)
    rows = []
    for detector, reported in REPORTED.items():
        cells = []
        for name in sets:
            ours = results.of(f"rule/{name}", variant=detector).cell(oracle_pa_f1=".3f")
            cells.append(f"{ours} ({reported[name]:.3f})" if name in reported else ours)
        rows.append([f"`{detector}`", *cells])
    yield Table("papers' metric", ["", *(f"`{name}`" for name in sets)], rows)

    formats = {"auc_pr": ".2f", "f1": ".2f", "false_alarm_rate": ".1%", "oracle_pa_f1": ".2f"}
    rows = []
    for detector, subset in SUBSETS.items():
        by_preset = [results.of(preset, variant=detector) for preset in PRESETS]
        cells = [f"{group.cell(**formats)}; {group.cell(minutes='.1f')}" for group in by_preset]
        rows.append([f"`{detector}`", subset.title, by_preset[0].cell(random_auc_pr=".2f"), *cells])
    yield Table("papers' sizes", ["", "On", "Random AUC-PR", "`paper`", "`cpu`"], rows)


SUITE = Suite("How do the published detectors compare with their papers?", jobs, tables)
