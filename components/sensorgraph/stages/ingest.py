"""Read data/raw/<asset> into Parquet, with a record of how each file was read."""

import json
import os
from dataclasses import replace

from sensorgraph.core.storage import write_json
from sensorgraph.core.types import Json
from sensorgraph.reading.raw import read_raw
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json) -> None:
    record = {}
    for part, readings in read_raw(paths.raw, ReadSettings.parse(settings["read"])).items():
        # Outputs hold no absolute path.
        record[part] = json.loads(
            json.dumps(readings.notes).replace(json.dumps(f"{paths.root}{os.sep}")[1:-1], "")
        )
        readings = replace(readings, source=f"data/raw/{paths.asset}/{part}", notes=record[part])
        readings.save(paths.ingested / ("history.parquet" if part == "train" else "test.parquet"))
    write_json(paths.ingested / "reading.json", record)
