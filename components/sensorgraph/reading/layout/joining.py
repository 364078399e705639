"""Join files into one table: one after another, or side by side where they hold other sensors of
the same period.
"""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import PurePath

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.labels import UNKNOWN
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings, clashing_rows, concatenate, share_of_even_steps
from sensorgraph.core.types import Array, Json
from sensorgraph.reading.layout.components import differ, interleave, name_components, overlap
from sensorgraph.reading.layout.forward_fill import forward_fill, looks_compressed
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.reading.sheet import check_size

HELD_STEPS = 2.5  # after which a steady logger's silence is a gap


def join(parts: list[Readings], settings: ReadSettings) -> Readings:
    _refuse_other_clocks(parts)
    is_dated = parts[0].time is not None and parts[0].notes.get("clock") != "elapsed"
    if is_dated or settings.components:
        parts = name_components(parts, settings.components)
    if len(parts) == 1:
        return parts[0]
    if is_dated:
        _refuse_conflicts(parts)
    tracks = _tracks(parts)
    if _run_side_by_side(tracks, is_dated):
        whole = _side_by_side(tracks, settings.on_change)
    else:
        whole = _stacked(parts, is_dated)
    source = (
        os.path.commonpath([os.path.normpath(part.source).lstrip(os.sep) for part in parts])
        or "the files"
    )
    return replace(whole, source=source, notes=_notes(parts, whole.notes["on_change"]))


def _refuse_other_clocks(parts: Sequence[Readings]) -> None:
    first = parts[0]
    for part in parts[1:]:
        if (part.time is None, part.utc) != (first.time is None, first.utc):
            lacking = (
                "times. Export both with times"
                if part.utc == first.utc
                else "a zone. Set `read.timezone`"
            )
            raise SensorgraphError(
                f"{part.source}: its clock is not like that of {first.source}: "
                f"only one has {lacking}."
            )
        if first.notes.get("header") == 0 and len(part.sensors) != len(first.sensors):
            raise SensorgraphError(
                f"{part.source}: it has {len(part.sensors)} columns, {first.source} has "
                f"{len(first.sensors)}, and no header says which is which. Add headers."
            )


def _refuse_conflicts(parts: Sequence[Readings]) -> None:
    """Refuse overlapping files that disagree, as merging them would lose one."""
    names = [frozenset(map(key, part.sensors)) for part in parts]
    for (one, ours), (other, theirs) in combinations(zip(parts, names), 2):
        if (
            not ours.isdisjoint(theirs)
            and overlap(one, other)
            and (differ(one, other) or interleave(one, other))
        ):
            raise SensorgraphError(
                f"{other.source}: it has other values than {one.source} for the same times. "
                "For parts of one machine set `read.components: true`. "
                "Make separate machines separate assets."
            )


def _tracks(parts: Sequence[Readings]) -> list[Readings]:
    """Stack the files that have the same sensors, one after another."""
    alike = defaultdict(list)
    for part in parts:
        alike[frozenset(map(key, part.sensors))].append(part)
    return [concatenate(group) for group in alike.values()] if len(alike) > 1 else []


def _run_side_by_side(tracks: Sequence[Readings], is_dated: bool) -> bool:
    for one, other in combinations(tracks, 2):
        ours, theirs = set(map(key, one.sensors)), set(map(key, other.sensors))
        is_other = bool(ours - theirs and theirs - ours) if is_dated else ours.isdisjoint(theirs)
        if is_other and overlap(one, other):
            return True
    return False


def _stacked(parts: list[Readings], is_dated: bool) -> Readings:
    if not is_dated:
        parts = [replace(part, time=None, starts=np.arange(len(part)) == 0) for part in parts]
    check_size(len({key(name) for part in parts for name in part.sensors}), sum(map(len, parts)))
    return concatenate(parts)


def _side_by_side(tracks: list[Readings], on_change: bool | None) -> Readings:
    if tracks[0].time is None and len(set(map(len, tracks))) > 1:
        raise SensorgraphError(
            f"{tracks[0].source} and the files beside it hold other sensors, but have no times to "
            "join them by, and not the same number of rows. Export them with times."
        )
    steps = [_steady_step(track) for track in tracks]
    clocks = _lined_up([track.clock for track in tracks], steps)
    time = np.unique(np.concatenate(clocks))
    header = concatenate([track.take(slice(0)) for track in tracks])
    check_size(len(header.sensors), len(time))
    place = {key(name): index for index, name in enumerate(header.sensors)}
    values = np.full((len(time), len(place)), np.nan, header.values.dtype)
    recorded, longest = np.zeros(values.shape, bool), np.zeros(len(place))
    labels = None if header.labels is None else np.full(len(time), UNKNOWN, np.int8)
    for track, clock, step in zip(tracks, clocks, steps):
        _refuse_repeated_times(track)
        rows, columns = np.searchsorted(time, clock), [place[key(name)] for name in track.sensors]
        for column, cells in zip(columns, track.values.T):
            known = ~np.isnan(cells)
            values[rows[known], column], recorded[rows, column] = cells[known], True
        longest[columns] = HELD_STEPS * step if step and not on_change else np.inf
        if labels is not None and track.labels is not None:
            np.maximum.at(labels, rows, track.labels)
    whole = replace(
        header, values=values, time=None if header.time is None else time, labels=labels
    )
    if on_change is None:
        on_change = any(track.notes["on_change"] for track in tracks) or looks_compressed(
            whole, recorded, True
        )
    return replace(
        forward_fill(whole, recorded, longest) if on_change else whole,
        notes={"on_change": on_change},
    )


def _refuse_repeated_times(track: Readings) -> None:
    if conflicts := clashing_rows(track):
        raise SensorgraphError(
            f"{track.source}: {conflicts:,} of {len(track):,} rows repeat a time with other "
            "values, so it cannot be joined with the other files. Export it with finer times."
        )


def _steady_step(track: Readings) -> int | None:
    step = track.interval
    return step if step and share_of_even_steps(track.steps, step) >= 0.9 else None


def _lined_up(clocks: list[Array], steps: list[int | None]) -> list[Array]:
    """Line up steady loggers that are out of step: each row takes the nearest time of the
    fastest.
    """
    if not any(steps):
        return clocks
    fastest = min(filter(None, steps))
    order = sorted(
        (i for i, step in enumerate(steps) if step), key=lambda i: (steps[i] or 0) > 1.1 * fastest
    )
    clocks, grid = list(clocks), np.unique(clocks[order[0]])
    for index in order[1:]:
        moved = clocks[index] - _lag(grid, clocks[index], fastest)
        distances = _distances(grid, moved)
        clocks[index] = np.where(np.abs(distances) < fastest / 2, moved - distances, moved)
        grid = np.union1d(grid, clocks[index])
    return clocks


def _lag(grid: Array, clock: Array, step: int) -> int:
    """Estimate a logger's lag behind a grid.

    Without it, the nearest time of a logger half a step away would be now the earlier and now the
    later one.
    """
    within = clock[np.abs(_distances(grid, clock)) <= step / 2]
    if not len(within):
        return 0
    first = _distances(grid, within[:1])[0]
    return int(first + np.median(_distances(grid, within - first)))


def _distances(grid: Array, times: Array) -> Array:
    """Return each time's distance from the nearest time of `grid`."""
    after = np.searchsorted(grid, times).clip(1, len(grid) - 1)
    late, early = times - grid[after - 1], times - grid[after]
    return np.where(np.abs(late) <= np.abs(early), late, early)


def _notes(parts: Sequence[Readings], on_change: bool) -> Json:
    notes = parts[0].notes | {
        "files": {part.source: part.notes for part in parts},
        "statuses": {},
        "left_out": {},
    }
    notes["on_change"] = on_change or any(part.notes["on_change"] for part in parts)
    notes["repeated_times"] = sum(part.notes["repeated_times"] for part in parts)
    for name in ("passed_over", "lost"):
        notes[name] = [
            f"{PurePath(part.source).name}, {text}" for part in parts for text in part.notes[name]
        ]
    for part in parts:
        notes["left_out"] |= part.notes["left_out"]
        for sensor, counts in part.notes["statuses"].items():
            total = notes["statuses"].setdefault(sensor, {})
            total |= {word: total.get(word, 0) + count for word, count in counts.items()}
    return notes
