"""One table, and the ways to write it."""

import json
import zipfile
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings

START = datetime(2025, 3, 13, 8)
LEVELS = {"flow": 40, "pressure": 3, "temp": 600}


def table(rows=120, seed=0, step=timedelta(minutes=5), start=START):
    """Three slow signals."""
    walks = np.random.default_rng(seed).normal(0, 0.004, (len(LEVELS), rows)).cumsum(1)
    signals = {
        name: (level * (1 + walk)).round(3) for (name, level), walk in zip(LEVELS.items(), walks)
    }
    return pl.DataFrame({"time": [start + step * row for row in range(rows)], **signals})


def long(wide, by_time=True, names=("time", "tag", "value")):
    records = wide.unpivot(index="time", variable_name="tag")
    return (records.sort("time", maintain_order=True) if by_time else records).rename(
        dict(zip(("time", "tag", "value"), names))
    )


def write(path, content, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    else:
        content.write_csv(path, **{"datetime_format": "%Y-%m-%d %H:%M:%S%.f"} | options)
    return path


def records(frame):
    return json.loads(frame.write_json())


def zipped(folder):
    with zipfile.ZipFile(folder.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for file in folder.rglob("*"):
            archive.write(file, file.relative_to(folder.parent))
    return folder.with_suffix(".zip")


def got(source, **settings):
    """In time order, with the time as `table` has it."""
    frame = (
        read(source, ReadSettings.parse(settings))
        .to_frame(exact=True)
        .rename({"timestamp": "time"})
    )
    return frame.with_columns(pl.col("time").dt.replace_time_zone(None)).sort("time")
