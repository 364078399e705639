"""Each published detector at its paper's sizes, rule and epochs, on real data that the paper used
or the nearest to it.

Beside it stands the `cpu` preset on the same rows.
"""

import argparse
import logging
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.results import RESULTS, kept
from benchmarks.sets import entities_of
from sensorgraph.detectors.settings import DetectorSettings, TrainSettings
from sensorgraph.evaluation.assessment import assess
from sensorgraph.scoring.model import Model

# detector: its set, which entities of it, and the newest rows of their histories
SUBSETS = {
    "fusagnet": ("batadal", slice(None), None),
    "stgaan": ("msl", slice(None, None, 10), None),
    "eh_gam_egan": ("smd", slice(1), 10_000),
    "gslad": ("smap", slice(None, None, 30), None),
    "grelen": ("smd", slice(1), 1_000),
}


def measure(name: str, preset: str, load, rows: int | None) -> dict:
    history, test = load()
    history = replace(history.take(slice(rows and -rows, None)), labels=None)
    start = time.process_time()
    model = Model.fit(history, DetectorSettings.resolve(name, {}, TrainSettings(preset=preset)))
    return {"minutes": (time.process_time() - start) / 60, **assess(model, test).metrics}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=list(SUBSETS))
    parser.add_argument("--results", type=Path, default=RESULTS / "paper")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    keys = ("auc_pr", "random_auc_pr", "f1", "false_alarm_rate", "oracle_pa_f1", "minutes")
    print(f"| | preset | on | {' | '.join(keys)} |")
    for name in arguments.names:
        where, which, rows = SUBSETS[name]
        entities = dict(list(entities_of(where, arguments.data).items())[which])
        for preset in ("paper", "cpu"):
            runs = [
                kept(
                    arguments.results / f"{name} {preset} {entity}.json",
                    partial(measure, name, preset, load, rows),
                )
                for entity, load in entities.items()
            ]
            cells = (f"{sum(run[key] for run in runs) / len(runs):.3f}" for key in keys)
            print(
                f"| {name} | {preset} | {', '.join(entities)} | {' | '.join(cells)} |", flush=True
            )


if __name__ == "__main__":
    main()
