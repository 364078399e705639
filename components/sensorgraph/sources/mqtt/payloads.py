"""Parse an MQTT message into samples."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from sensorgraph.core.errors import storable
from sensorgraph.core.names import key
from sensorgraph.core.time import SECOND, tick_of
from sensorgraph.reading import words
from sensorgraph.sources.samples import Sample

MOST_BYTES, LONGEST_WORD = 1 << 20, 60
EARLIEST, LATEST = 9e8 * SECOND, 4e9 * SECOND  # 1998 and 2096


def samples_of(
    name: str, last_level: str, payload: bytes | bytearray, arrived: int, zone: str | None
) -> list[Sample]:
    """Parse one message.

    `name` is the topic without its prefix, and may be empty. Raises `ValueError` with the cause.
    """
    if len(payload) > MOST_BYTES:
        raise ValueError("it is over 1 MiB")
    try:
        text = payload.decode("utf-8-sig").strip()
    except UnicodeDecodeError:
        raise ValueError("it is not text") from None
    try:
        content = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        if text.startswith(("{", "[")) or len(text) > LONGEST_WORD:
            raise ValueError("it is neither a value nor JSON") from None
        content = text
    records = content if isinstance(content, list) else [content]
    if isinstance(content, list) and not all(isinstance(record, dict) for record in records):
        raise ValueError("it is a list, but not of objects")
    samples = []
    for record in records:
        time, record = _without_time(record, arrived, zone)
        samples += [
            Sample(time, sensor or last_level, value) for sensor, value in _values(name, record)
        ]
    if any(
        storable(text) != text
        for sample in samples
        for text in sample[1:3]
        if isinstance(text, str)
    ):
        raise ValueError("it holds half of a character")
    return samples


def _without_time(record: Any, arrived: int, zone: str | None) -> tuple[int, Any]:
    if not isinstance(record, dict):
        return arrived, record
    for name in filter(lambda name: words.TIME.fullmatch(key(name)), record):
        if (time := _tick(record[name], zone)) is not None:
            return time, {other: value for other, value in record.items() if other != name}
        if key(name) not in ("t", "ts", "elapsed"):  # those may be a temperature, or a duration
            raise ValueError(f"its {name!r} is neither ISO 8601 nor a time since 1970")
    return arrived, record


def _tick(value: Any, zone: str | None) -> int | None:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return _iso_tick(value, zone)
    scaled = (
        (value * scale for scale in (SECOND, 1000, 1, 0.001)) if isinstance(value, float) else ()
    )
    return next((round(tick) for tick in scaled if EARLIEST < tick < LATEST), None)


def _iso_tick(text: str, zone: str | None) -> int | None:
    try:
        when = datetime.fromisoformat(text)
        return tick_of(
            (
                when if when.tzinfo else when.replace(tzinfo=ZoneInfo(zone) if zone else UTC)
            ).isoformat()
        )
    except (ValueError, OverflowError):
        return None


def _values(name: str, content: Any) -> Iterator[tuple[str, float | str | None]]:
    if isinstance(content, list):
        return
    if not isinstance(content, dict):
        yield name, float(content) if isinstance(content, bool) else content
        return
    fields = {key(field): value for field, value in content.items()}
    value = next((field for field in fields if words.VALUE.fullmatch(field)), None)
    if value is None:
        for field, inner in content.items():
            yield from _values(_below(name, field), inner)
        return
    # One reading, with its unit, its quality or its tag's name beside it.
    tag = next((fields[field] for field in fields if words.SENSOR.fullmatch(field)), None)
    if isinstance(tag, str) and key(tag) != key(name.rpartition("/")[2]):
        name = _below(name, tag)
    quality = next((fields[field] for field in fields if words.QUALITY.fullmatch(field)), None)
    yield from _values(name, None if _is_bad(quality) else fields[value])


def _below(name: str, field: str) -> str:
    return f"{name}/{field}" if name else field


def _is_bad(quality: Any) -> bool:
    """Return whether a quality is bad.

    A number could mean either, as 0 is good in OPC UA and bad in OPC DA.
    """
    return quality is False or (
        isinstance(quality, str) and key(quality).startswith(("bad", "uncertain", "stale"))
    )
