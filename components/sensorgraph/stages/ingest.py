"""data/raw/<asset> -> Parquet, and a record of how each file was read."""

import json
import os
from dataclasses import replace

from sensorgraph.errors import SensorgraphError
from sensorgraph.reading.read import attach_labels, read, read_beside
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json, write_json


def run(place: Place, settings: Json) -> None:
    reading = ReadSettings.parse(settings["read"])
    if not (place.raw / "train").is_dir():
        raise SensorgraphError(
            f"{place.raw / 'train'}: no such folder. Put the normal history there, or run `dvc pull`."
        )
    parts = {"train": read(place.raw / "train", reading)}
    if any((place.raw / "test").glob("[!.]*")):
        parts["test"] = read_beside(parts["train"], place.raw / "test", reading)
    record = {}
    for part, readings in parts.items():
        if any((labels := place.raw / f"{part}_labels").glob("[!.]*")):
            readings = attach_labels(readings, labels, reading)
        # Outputs hold no absolute path.
        record[part] = json.loads(json.dumps(readings.notes).replace(json.dumps(f"{place.root}{os.sep}")[1:-1], ""))
        readings = replace(readings, source=f"data/raw/{place.asset}/{part}", notes=record[part])
        readings.save(place.ingested / ("history.parquet" if part == "train" else "test.parquet"))
    write_json(place.ingested / "reading.json", record)
