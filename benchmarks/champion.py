"""How good is the champion that the pipeline picks without labels?

`choice` judges the pick among the default detectors by real labels. `pipeline` runs the real flow
on each server's history alone, and sets its champion beside `sensorgraph.fit`.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import sensorgraph
from benchmarks.sets import NINE, SERVERS, entities_of
from sensorgraph.core.readings import Readings
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.data import Candidate, EvaluationData
from sensorgraph.lifecycle.choice import merit
from sensorgraph.params import AssetSettings
from sensorgraph.preparation.holdout import hold_out
from sensorgraph.preparation.prepare import prepare
from sensorgraph.preparation.selection import select
from sensorgraph.registry.store import Registry
from sensorgraph.scoring.model import Model

DETECTORS = ("fusion", "fusagnet", "mahalanobis")
THINNED = {"skab": 4, "cranfield": 4}  # every so many entities
SETTINGS = AssetSettings()


def picks(history: Readings, test: Readings) -> list[float]:
    """The real AUC-PR of: the best detector, the best on injected faults, the gate's pick, and
    fusion.
    """
    selection = select(history, SETTINGS.prepare)
    whole = prepare(selection, SETTINGS.prepare, SETTINGS.read)
    trial_rows, holdout = hold_out(selection, SETTINGS.prepare.holdout, whole.screen)
    both, real, injected = (whole, prepare(trial_rows, SETTINGS.prepare, SETTINGS.read)), {}, {}
    for name in DETECTORS:
        candidate = Candidate(
            *(Model.trained_on(one, SETTINGS.detector(name), SETTINGS.calibration) for one in both)
        )
        real[name] = assess(candidate.model, test).metrics["auc_pr"]
        injected[name] = assess(*EvaluationData(None, holdout).compared(candidate)).metrics
    plainly = max(DETECTORS, key=lambda name: injected[name]["auc_pr"] or 0)
    by_the_gate = max(
        DETECTORS, key=lambda name: merit(injected[name], SETTINGS.promotion, name == DETECTORS[0])
    )
    return [max(real.values()), real[plainly], real[by_the_gate], real["fusion"]]


def choice(data: Path) -> None:
    print(
        "| set | the best detector | the best on injected faults | the gate's pick | always "
        "fusion |"
    )
    means = []
    for name in NINE:
        loaders = list(entities_of(name, data).values())[:: THINNED.get(name, 1)]
        means.append(np.mean([picks(*load()) for load in loaders], axis=0))
        print(f"| {name} | {' | '.join(f'{mean:.3f}' for mean in means[-1])} |", flush=True)
    print(f"| mean | {' | '.join(f'{mean:.3f}' for mean in np.mean(means, axis=0))} |")


def pipeline(data: Path) -> None:
    pairs = {entity: load() for name in SERVERS for entity, load in entities_of(name, data).items()}
    command = [sys.executable, "-c", "from sensorgraph_flows.cli import main; main()"]
    with tempfile.TemporaryDirectory() as scratch:
        root, files = (
            Path(scratch) / "fleet",
            {entity: Path(scratch) / f"{entity}.parquet" for entity in pairs},
        )
        for entity, (history, _) in pairs.items():
            history.to_frame().write_parquet(files[entity])
            subprocess.run(
                [*command, "init", root, "--asset", entity, "--train", files[entity]],
                check=True,
                capture_output=True,
            )
        subprocess.run([*command, "run"], cwd=root, check=True, capture_output=True)
        print("| server | champion | its F1 | F1 of fit |")
        rows = []
        for entity, (_, test) in pairs.items():
            models = Registry(root).champion(entity)[1], sensorgraph.fit(files[entity])
            rows.append([assess(model, test).metrics["f1"] for model in models])
            print(
                f"| {entity} | {models[0].detector.settings.name} | {rows[-1][0]:.3f} | "
                f"{rows[-1][1]:.3f} |"
            )
        print(f"| mean | | {' | '.join(f'{mean:.3f}' for mean in np.mean(rows, axis=0))} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["choice", "pipeline"])
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    {"choice": choice, "pipeline": pipeline}[arguments.what](arguments.data)


if __name__ == "__main__":
    main()
