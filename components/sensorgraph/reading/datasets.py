"""Read public benchmarks in their publishers' layouts. Each entity becomes an asset."""

import io
import json
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Json
from sensorgraph.reading.formats.files import find_files
from sensorgraph.reading.label_files import attach_labels
from sensorgraph.reading.layout.rows import LostHour
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings

Pair = tuple[Readings, Readings]  # history, test
Entities = dict[str, Callable[[], Pair]]

SKAB_TRAINING_ROWS = 400


@dataclass(frozen=True)
class Dataset:
    entities: Callable[[Path], Entities]
    # the papers' preparation, as sections of params.yaml
    settings: Json = field(default_factory=dict)


def open_dataset(name: str, source: Path, only: Sequence[str] = ()) -> Entities:
    if name not in DATASETS:
        raise SensorgraphError(
            f"{name!r} is not a data set that I know. Use one of {', '.join(DATASETS)}."
        )
    if not source.is_dir():
        raise SensorgraphError(
            f"{source}: no such folder. Point --source at the folder of the download."
        )
    entities = DATASETS[name].entities(source)
    if unknown := [entity for entity in only if entity not in entities]:
        raise SensorgraphError(
            f"{source}: there is no entity {listed(unknown)}. It has {listed(entities, 12)}."
        )
    return {entity: entities[entity] for entity in only or entities}


def _find(source: Path, pattern: str, needed: bool = True) -> list[Path]:
    found = [
        f
        for f in find_files(source)
        if re.search(pattern, f.relative_to(source).as_posix(), re.IGNORECASE)
    ]
    if needed and not found:
        raise SensorgraphError(
            f"{source}: no file matches {pattern}. Point --source at the publisher's files."
        )
    return found


def _pair(train: list[Path], test: list[Path], labels: Sequence[Path] = ()) -> Pair:
    return read(train), attach_labels(read(test), labels) if labels else read(test)


def _servers(source: Path) -> Entities:
    def files(train: Path) -> list[list[Path]]:
        return [
            [train.parents[1] / folder / train.name] for folder in ("train", "test", "test_label")
        ]

    return {
        train.stem: partial(_pair, *files(train))
        for train in _find(source, r"(^|/)train/[^/]+\.txt$")
    }


def _batadal(source: Path) -> Entities:
    files = _find(source, r"dataset03\.csv$")[:1], _find(source, r"batadal_dataset04\.csv$")[:1]
    return {
        "batadal": partial(_pair, *files, _find(source, r"attacks_dataset04\.csv$", needed=False))
    }


def _skab(source: Path) -> Entities:
    def split(file: Path) -> Pair:
        whole = read(file)
        # The protocol takes the first rows as normal, whatever their labels say.
        return replace(whole.take(slice(SKAB_TRAINING_ROWS)), labels=None), whole.take(
            slice(SKAB_TRAINING_ROWS, None)
        )

    return {
        f"{f.parent.name}-{f.stem}": partial(split, f)
        for f in _find(source, r"(valve\d|other)/\d+\.csv$")
    }


def _nasa(spacecraft: str, source: Path) -> Entities:
    def array(part: str, channel: str) -> Readings:
        name = f"{part}/{channel}.npy"
        if unpacked := _find(source, f"{name}$", needed=False):
            content = unpacked[0].read_bytes()
        else:
            with zipfile.ZipFile(_find(source, r"\.zip$")[0]) as archive:
                members = [member for member in archive.namelist() if member.endswith(name)]
                if not members:
                    raise SensorgraphError(
                        f"{source}: {name} is missing. Download the data set again."
                    )
                content = archive.read(members[0])
        values = np.load(io.BytesIO(content), allow_pickle=False).astype(np.float32)
        return Readings(
            ("telemetry", *(f"command_{n}" for n in range(1, values.shape[1]))), values, source=name
        )

    def load(channel: str, ranges: str) -> Pair:
        test = array("test", channel)
        return array("train", channel), replace(
            test, labels=test.within(json.loads(ranges)).astype(np.int8)
        )

    table = pl.read_csv(_find(source, r"labeled_anomalies\.csv$")[0], glob=False)
    # P-2 is listed twice, with different ranges; the papers leave it out.
    table = table.filter(pl.col("spacecraft") == spacecraft, pl.col("chan_id").is_unique()).sort(
        "chan_id"
    )
    return {
        name: partial(load, name, ranges)
        for name, ranges in table["chan_id", "anomaly_sequences"].rows()
    }


def _swat(source: Path) -> Entities:
    # The download has the normal period twice: v1 is v0 without its first half hour.
    files = (_find(source, rf"{part}[^/]*\.(xlsx|csv)$") for part in ("normal", "(?<!of_)attack"))
    return {"swat": partial(_pair, *(found[-1:] for found in files))}


def _wadi(source: Path) -> Entities:
    def timed(file: Path, start: str) -> Readings:
        try:
            return read(file, ReadSettings(day_first=False))
        except LostHour:  # as the 2019 files have
            return read(file, ReadSettings(start=start, interval="1s"))

    def load() -> Pair:
        test = timed(_find(source, r"attackdata[^/]*\.csv$")[-1], "2017-10-09 18:00:00")
        if test.labels is None:
            test = attach_labels(test, _find(source, r"attacks[^/]*\.csv$"))
        return timed(_find(source, r"14days[^/]*\.csv$")[-1], "2017-09-25 18:00:00"), test

    return {"wadi": load}


def _hai(source: Path) -> Entities:
    def release(folder: Path) -> Pair:
        train, test = (
            _find(folder, rf"^(hai-)?{part}\d*\.csv(\.gz)?$") for part in ("train", "test")
        )
        return _pair(train, test, _find(folder, r"^label-test\d*\.csv(\.gz)?$", needed=False))

    folders = dict.fromkeys(f.parent for f in _find(source, r"(^|/)(hai-)?train\d*\.csv(\.gz)?$"))
    return {
        "hai" if len(folders) == 1 else folder.name: partial(release, folder) for folder in folders
    }


def _psm(source: Path) -> Entities:
    return {
        "psm": partial(
            _pair, *(_find(source, rf"(^|/){n}\.csv$") for n in ("train", "test", "test_label"))
        )
    }


def _testbed(processes: str, **prepare: str) -> Json:
    return {"prepare": {"resample": "10s", **prepare}, "graph": {"processes": processes}}


DATASETS = {
    "smd": Dataset(_servers),
    "asd": Dataset(_servers),
    "batadal": Dataset(_batadal),
    "skab": Dataset(_skab),
    "smap": Dataset(partial(_nasa, "SMAP")),
    "msl": Dataset(partial(_nasa, "MSL")),
    "psm": Dataset(_psm),
    "swat": Dataset(_swat, _testbed(r"(\d)\d\d", skip_start="6h")),
    "wadi": Dataset(_wadi, _testbed(r"^(\d)", skip_start="6h")),
    "hai": Dataset(_hai, _testbed(r"^(P\d)_")),
}
