"""The public sets in which every row of the test data has a label."""

from functools import lru_cache
from pathlib import Path

from sensorgraph.core.readings import Readings
from sensorgraph.reading.datasets import open_dataset
from sensorgraph.reading.read import read

# The folder of each set that is in its publisher's layout. The others are under `more`.
FOLDERS = {
    "smd": "smd",
    "asd": "asd",
    "batadal": "batadal",
    "skab": "skab",
    "msl": "nasa",
    "smap": "nasa",
}
PUBLISHED_SPLITS = ("smd", "asd", "batadal", "skab")
NINE = (*PUBLISHED_SPLITS, "smd_more", "cranfield", "gecco", "etch", "air_handler")
SERVERS = ("smd", "smd_more", "asd")
SPACECRAFT = ("msl", "smap")


def entities_of(data: Path, name: str) -> list[str]:
    """List a set's entities, each as `set/entity`."""
    if name in FOLDERS:
        entities = list(open_dataset(name, data / FOLDERS[name]))
    else:
        entities = sorted(path.name for path in (data / "more" / name).iterdir() if path.is_dir())
    return [f"{name}/{entity}" for entity in entities]


@lru_cache(maxsize=1)
def load(data: Path, entity: str) -> tuple[Readings, Readings]:
    """Return the history and the labelled test data of `set/entity`."""
    name, _, own_name = entity.partition("/")
    if name in FOLDERS:
        return open_dataset(name, data / FOLDERS[name])[own_name]()
    folder = data / "more" / entity
    return read(folder / "train.csv.gz"), read(folder / "test.csv.gz")


def causes_file(data: Path, entity: str) -> Path:
    """Name the file with the sensors that the publishers blame for each fault. Few sets have it."""
    name, _, own_name = entity.partition("/")
    if name in FOLDERS:
        return data / name / "interpretation_label" / f"{own_name}.txt"
    return data / "more" / entity / "interpretation_label.txt"
