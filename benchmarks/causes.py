"""How well sensors are ranked against the causes that publishers name.

Run alone, it measures Sock Shop.
"""

import argparse
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import sensorgraph
from sensorgraph.core.readings import Readings
from sensorgraph.core.scores import Scores
from sensorgraph.core.stretches import runs


def labelled_causes(file: Path, labels: np.ndarray) -> Iterator[tuple[slice, list[int]]]:
    """Lines read `start-end:sensors`.

    The sets differ on whether `end` is included, so the labels bound it.
    """
    events = runs(labels == 1)
    for line in file.read_text().split():
        span, sensors = line.split(":")
        start, end = map(int, span.split("-"))
        touched = events[(events[:, 0] <= end) & (events[:, 1] > start)]
        if len(touched):
            yield (
                slice(max(start, touched[0, 0]), min(end + 1, touched[-1, 1])),
                [int(s) - 1 for s in sensors.split(",")],
            )


def measure(file: Path, history: Readings, test: Readings, scores: Scores) -> dict[str, float]:
    """HitRate@100% and NDCG@100%, as means over events.

    A ranking sums its evidence over the event's rows.
    """
    z_scores = np.abs(test.values - history.values.mean(0)) / (history.values.std(0) + 1e-6)
    results = {}
    for prefix, evidence in [("", np.nan_to_num(scores.contribution)), ("z_", z_scores)]:
        rates, gains = [], []
        for rows, causes in labelled_causes(file, test.labels):
            hits = np.isin(np.argsort(-evidence[rows].sum(0), kind="stable")[: len(causes)], causes)
            discount = 1 / np.log2(np.arange(len(causes)) + 2)
            rates.append(hits.mean())
            gains.append(hits @ discount / discount.sum())
        results |= {
            f"{prefix}hit_rate": float(np.mean(rates)),
            f"{prefix}ndcg": float(np.mean(gains)),
        }
    return results


def main() -> None:
    """The rank of the true cause in each fault's longest event.

    A fault without an event counts as a miss.
    """
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with more/sockshop")
    folder = parser.parse_args().data / "more/sockshop"
    logging.disable(logging.WARNING)
    ranks = []
    for entity, cause in pl.read_csv(folder / "root_causes.csv").rows():
        events = sensorgraph.fit(folder / entity / "train.csv.gz").explain(
            folder / entity / "test.csv.gz"
        )
        longest = max(events, key=lambda event: event["alarm_rows"], default={"sensors": []})
        named = [entry["sensor"] for entry in longest["sensors"]]
        ranks.append(named.index(cause) + 1 if cause in named else np.inf)
    for top in (1, 3):
        print(
            f"The cause is in the top {top} for {sum(rank <= top for rank in ranks)} of "
            f"{len(ranks)} faults"
        )


if __name__ == "__main__":
    main()
