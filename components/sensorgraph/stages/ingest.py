"""data/raw/<asset> -> Parquet, and a record of how each file was read."""

import json
import os
from dataclasses import replace

from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.reading.raw import read_raw
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.paths import Place


def run(place: Place, settings: Json) -> None:
    record = {}
    for part, readings in read_raw(place.raw, ReadSettings.parse(settings["read"])).items():
        # Outputs hold no absolute path.
        record[part] = json.loads(json.dumps(readings.notes).replace(json.dumps(f"{place.root}{os.sep}")[1:-1], ""))
        readings = replace(readings, source=f"data/raw/{place.asset}/{part}", notes=record[part])
        readings.save(place.ingested / ("history.parquet" if part == "train" else "test.parquet"))
    write_json(place.ingested / "reading.json", record)
