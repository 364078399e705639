"""Parse label cells as NORMAL, ANOMALOUS or UNKNOWN."""

import numpy as np
import polars as pl

from sensorgraph.core.labels import ANOMALOUS, NORMAL, UNKNOWN
from sensorgraph.core.types import Array
from sensorgraph.reading import words
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import reject

MEANINGS = {"normal": NORMAL, "anomalous": ANOMALOUS, "unknown": UNKNOWN}
REMEDY = "Say what it means in `read.label_values`: normal, anomalous or unknown."


def parse_labels(cells: pl.Series, settings: ReadSettings) -> Array:
    text = cells.cast(pl.String).fill_null("")
    spellings = {cell: _plain(cell) for cell in text.unique(maintain_order=True)}
    given = {_plain(word): MEANINGS[meaning] for word, meaning in settings.label_values.items()}
    if "-1:attack" in _plain(cells.name):  # WADI's header explains its own codes
        given = {"1": NORMAL, "-1": ANOMALOUS} | given
    seen = set(spellings.values())
    if {"1", "-1"} <= seen and "0" not in seen and not given:
        minus = [cell for cell, word in spellings.items() if word == "-1"]
        reject(text.is_in(minus), cells, f"could mean normal, anomalous or unknown. {REMEDY}")
    meanings = {cell: given.get(word, _meaning(word)) for cell, word in spellings.items()}
    labels = text.replace_strict(meanings, return_dtype=pl.Int8)
    reject(labels.is_null(), cells, f"is not a label that I know. {REMEDY}")
    return labels.to_numpy().astype(np.int8)


def look_like_labels(cells: pl.Series) -> bool:
    seen = {_plain(cell) for cell in cells.cast(pl.String).drop_nulls().unique()}
    return (
        seen <= {"0", "1", "-1"} | words.NORMAL_WORDS | words.ANOMALOUS_WORDS | words.UNKNOWN_WORDS
    )


def _plain(cell: str) -> str:
    word = "".join(cell.casefold().split()).replace("\u2212", "-")
    try:
        return f"{float(word.replace(',', '.')) + 0:g}"
    except ValueError:
        return word


def _meaning(word: str) -> int | None:
    if word == "0" or word in words.NORMAL_WORDS:
        return NORMAL
    if word.isdecimal() or word in words.ANOMALOUS_WORDS:
        return ANOMALOUS
    if word in words.UNKNOWN_WORDS or (word[0] == "-" and word[1:].isdecimal()):
        return UNKNOWN
    return None
