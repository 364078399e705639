"""Read an asset's raw folder: its history, any test data, and the labels of either."""

from pathlib import Path

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.reading.label_files import attach_labels
from sensorgraph.reading.later import read_beside
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.wrong_dates import without_strays


def read_raw(folder: Path, settings: ReadSettings) -> dict[str, Readings]:
    """Read `train`, and `test` if there is any."""
    if not (folder / "train").is_dir():
        raise SensorgraphError(
            f"{folder / 'train'}: no such folder. Put the normal history there, or run `dvc pull`."
        )
    parts = {"train": read(folder / "train", settings)}
    if any((folder / "test").glob("[!.]*")):
        parts["test"] = read_beside(parts["train"], folder / "test", settings)
    for part, readings in parts.items():
        if any((labels := folder / f"{part}_labels").glob("[!.]*")):
            parts[part] = attach_labels(readings, labels, settings)
    return parts | {"train": without_strays(parts["train"])}
