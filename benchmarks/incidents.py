"""On public data: the faults that incidents find and the false ones that they raise, beside
events.
"""

import argparse
import logging
from pathlib import Path

import numpy as np

from benchmarks.sets import SERVERS, entities_of
from sensorgraph.core.labels import ANOMALOUS, NORMAL
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import runs
from sensorgraph.detectors.settings import DetectorSettings, GraphSettings, TrainSettings
from sensorgraph.evaluation.incident_metrics import are_false, finders, rows_of
from sensorgraph.incidents.incident import Incident
from sensorgraph.scoring.model import Model

ONSET_ROWS = 10
GROUPS = {
    "15 servers": SERVERS,
    **{name: [name] for name in (*SERVERS, "batadal", "gecco", "skab", "cranfield")},
}


def figures(records: list[Incident], scores: Scores) -> list[float]:
    """The shares of faults found, and found at their onset; and the false ones for each 10,000
    normal rows.
    """
    found, normal = (
        finders(records, scores.clock, scores.labels),
        (scores.labels == NORMAL).sum() / 10_000,
    )
    false = are_false(records, scores.clock, scores.labels)
    at_onset = (
        rows_of(records, scores.clock)[:, :1] <= runs(scores.labels == ANOMALOUS)[:, 0] + ONSET_ROWS
    )
    return [found.any(0).mean(), (found & at_onset).any(0).mean(), false.sum() / normal]


def measure(name: str, data: Path, detector: str) -> list[list[float]]:
    rows = []
    for load in entities_of(name, data).values():
        history, test = load()
        detections = Model.fit(
            history, DetectorSettings.resolve(detector, {}, TrainSettings(), GraphSettings())
        ).detect(test)
        events = [
            Incident(id="", kind="sudden", start=e["start"], raised=e["start"], seen=e["end"])
            for e in detections.events
        ]
        rows.append(
            figures(detections.incidents, detections.scores) + figures(events, detections.scores)
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--detector", default="fusion")
    arguments, measured = parser.parse_args(), {}
    logging.disable(logging.WARNING)
    print(
        "| set | incidents: found | at the onset | false | events: found | at the onset | false |"
    )
    for group, names in GROUPS.items():
        measured |= {
            name: measure(name, arguments.data, arguments.detector)
            for name in names
            if name not in measured
        }
        means = np.mean([row for name in names for row in measured[name]], axis=0)
        cells = [
            f"{mean:.0%}" if column % 3 < 2 else f"{mean:.2f}" for column, mean in enumerate(means)
        ]
        print(f"| {group} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
