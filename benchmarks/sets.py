"""The public sets that the benchmarks read, from one folder."""

from functools import partial
from pathlib import Path

from sensorgraph.reading.datasets import Entities, Pair, open_dataset
from sensorgraph.reading.read import read

PUBLISHERS_LAYOUT = {
    "smd": "smd",
    "asd": "asd",
    "batadal": "batadal",
    "skab": "skab",
    "msl": "nasa",
    "smap": "nasa",
}
FURTHER = ["smd_more", "cranfield", "gecco", "etch", "air_handler"]
NINE = ["smd", "asd", "batadal", "skab", *FURTHER]
SERVERS = ["smd", "smd_more", "asd"]
SPACECRAFT = ["msl", "smap"]


def entities_of(name: str, data: Path) -> Entities:
    if name in PUBLISHERS_LAYOUT:
        return open_dataset(name, data / PUBLISHERS_LAYOUT[name])
    folders = sorted(file.parent for file in (data / "more" / name).glob("*/train.csv.gz"))
    return {folder.name: partial(_pair, folder) for folder in folders}


def _pair(folder: Path) -> Pair:
    return read(folder / "train.csv.gz"), read(folder / "test.csv.gz")


def interpretation_file(name: str, entity: str, data: Path) -> Path:
    """The sensors that the publishers found responsible for each fault. Most sets have none."""
    if name in PUBLISHERS_LAYOUT:
        return data / name / "interpretation_label" / f"{entity}.txt"
    return data / "more" / name / entity / "interpretation_label.txt"
