"""Read JSON: a record on each line, an array of records, or what Prometheus answers."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.reading.cells.python_values import check_text, series_of
from sensorgraph.reading.formats.encoding import Text
from sensorgraph.reading.formats.time_series import prometheus
from sensorgraph.reading.sheet import Sheet, check_size, column_names

STARTS = re.compile(r"\{|\[\s*[\[{\]]")
BLANK = re.compile(r"\s*")


def read_json(text: Text) -> Sheet:
    try:
        documents = list(_documents(text.document()))
        records = _records(documents[0] if len(documents) == 1 else documents)
        if all(isinstance(record.get("metric"), dict) and "values" in record for record in records):
            return prometheus(records)
        return _table([dict(_flat(record)) for record in records])
    except json.JSONDecodeError as error:
        raise SensorgraphError(
            f"line {error.lineno}: this JSON is truncated or damaged. Export it again."
        ) from None
    except RecursionError:
        raise SensorgraphError(
            "this JSON is nested too deeply to be a table. Export an array of records."
        ) from None


def _documents(text: str) -> Iterator[Any]:
    decoder, position = json.JSONDecoder(object_pairs_hook=_object, parse_int=_integer), 0
    while (position := _after_blank(text, position)) < len(text):
        document, position = decoder.raw_decode(text, position)
        yield document


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 30 else float(digits)  # Python refuses very long ones


def _after_blank(text: str, position: int) -> int:
    blank = BLANK.match(text, position)
    return blank.end() if blank else position


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    check_text(text for pair in pairs for text in pair if isinstance(text, str))
    if len(fields := dict(pairs)) < len(pairs):
        names = [name for name, _ in pairs]
        raise SensorgraphError(
            f"a record has {listed(n for n in fields if names.count(n) > 1)} twice. Rename one."
        )
    return fields


def _records(document: Any) -> list[dict[str, Any]]:
    """Find a document's records.

    They may stand in an envelope, such as `{"data": [...]}`, or in an array for each series.
    """
    if isinstance(document, dict):
        fields = dict(_flat(document))
        arrays = {name: value for name, value in fields.items() if isinstance(value, list)}
        if not arrays:
            return [document]
        tables = {
            name: value
            for name, value in arrays.items()
            if value and isinstance(value[0], dict | list)
        }
        if len(tables) > 1:
            raise SensorgraphError(
                f"the records could be in any of {listed(tables)}. Export one array of records."
            )
        document = next(iter(tables.values()), [])
    records = [
        record for item in document for record in (item if isinstance(item, list) else [item])
    ]
    if not records or not all(isinstance(record, dict) for record in records):
        raise SensorgraphError(
            'this JSON holds no records. Export it like [{"time": ..., "flow": ...}, ...].'
        )
    return records


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _table(records: list[dict[str, Any]]) -> Sheet:
    fields = list(dict.fromkeys(name for record in records for name in record))
    check_size(len(fields), len(records))
    columns = []
    for field, name in zip(fields, column_names(fields)):
        cells = [record.get(field) for record in records]
        # the reader refuses it, unless it is ignored
        if any(isinstance(cell, list) for cell in cells):
            columns.append(
                pl.Series(name, [None if cell is None else [json.dumps(cell)] for cell in cells])
            )
        else:
            columns.append(series_of(name, cells))
    return Sheet.of(pl.DataFrame(columns), "record", format="JSON")
