"""Read the answers of time-series databases, in which tags tell series apart."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.reading.cells.python_values import check_text
from sensorgraph.reading.formats.delimited import split
from sensorgraph.reading.formats.encoding import Text
from sensorgraph.reading.sheet import PLACE, Sheet, check_size


def prometheus(result: Sequence[Mapping[str, Any]]) -> Sheet:
    try:
        names = _series_names([series["metric"] for series in result], "__name__")
        rows = [
            (float(t), name, str(v))
            for name, series in zip(names, result)
            for t, v in _samples(series)
        ]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise SensorgraphError(
            "this is not the answer to a Prometheus `query_range`. Export it again."
        ) from None
    check_text([*names, *(value for _, _, value in rows)])
    frame = pl.DataFrame(rows, ["time", "series", "value"], orient="row")
    return Sheet.of(frame, "sample", format="Prometheus", sampled=True, made_long=True)


def _samples(series: Mapping[str, Any]) -> Any:
    return (
        zip(series["timestamps"], series["values"], strict=True)
        if "timestamps" in series
        else series["values"]
    )


def influx(text: Text) -> Sheet:
    header: list[str] = []
    series: dict[tuple[tuple[str, str], ...], int] = {}
    rows = []
    for line, row in split(text.document(), ","):
        if not any(row) or row[0].startswith("#"):
            continue
        if "_time" in row:  # every table repeats its header
            header = row
            continue
        if len(row) != len(header):
            raise SensorgraphError(
                f"line {line} does not fit its header. The file looks truncated: export it again."
            )
        cells = {
            name: cell
            for name, cell in zip(header, row)
            if name not in ("", "result", "table", "_start", "_stop")
        }
        time = cells.pop("_time")
        if "_value" not in cells:
            raise SensorgraphError(
                f"line {line}: the table has no _value column. Export it without pivot()."
            )
        value = cells.pop("_value")
        rows.append((line, time, series.setdefault(tuple(cells.items()), len(series)), value))
    names = _series_names([dict(tags) for tags in series], "_field")
    named = [(line, time, names[index], value) for line, time, index, value in rows]
    frame = pl.DataFrame(named, [PLACE, "time", "series", "value"], orient="row")
    return Sheet.of(frame, "line", format="InfluxDB", made_long=True)


def _series_names(series: Sequence[Mapping[str, str]], main: str) -> list[str]:
    """Name each series like `field{host=a}`: by its name, and the tags that tell series of that
    name apart.
    """
    check_size(len(series))
    bases = [tags.get(main) or "value" for tags in series]
    differing = {}
    for base in set(bases):
        peers = [tags for tags, other in zip(series, bases) if key(other) == key(base)]
        tag_names = sorted({name for tags in peers for name in tags} - {main})
        differing[base] = [
            name for name in tag_names if len({tags.get(name) for tags in peers}) > 1
        ]
    parts = [
        ",".join(f"{n}={tags[n]}" for n in differing[b] if n in tags)
        for tags, b in zip(series, bases)
    ]
    return [f"{base}{{{part}}}" if part else base for base, part in zip(bases, parts)]
