"""Tell apart the sensors of files that use the same column names, by each file's path."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import PurePath

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.reading import words

FEW_ROWS = 10
SUFFIXES = re.compile(r"(\.[a-z][a-z0-9]{0,6})?(\.gz)?$", re.IGNORECASE)
DATE = re.compile(
    r"(^|[ _=-]+)(19|20)\d\d([-_.]?[01]\d([-_.]?[0-3]\d([T _-]?[\d:_-]{2,8}Z?)?)?)?(?=$|[ _.-])"
)
LAST_NUMBER = re.compile(r"[ _-]*(part)?[ _(-]*\d+\)?$")

Pair = tuple[Readings, Readings]


def name_components(parts: list[Readings], components: bool | None) -> list[Readings]:
    """Prefix sensors with their file's component.

    `components` says whether to; None leaves it to the files.
    """
    own = [part for part in parts if not part.notes.get("collected")]
    if components is False or not own:
        return parts
    if not components:
        shared = {name for one, other in _clashes([own], False) for name in _shared(one, other)}
        own = [part for part in own if not shared.isdisjoint(map(key, part.sensors))]
        if not own or _are_copies_of_one_table(own):
            return parts
    names = dict(zip(map(id, own), _names(own)))
    return [_renamed(part, names[id(part)]) if id(part) in names else part for part in parts]


def overlap(one: Readings, other: Readings) -> float:
    """Return the share of the shorter one's period that they have in common."""
    (start, end), (other_start, other_end) = one.period, other.period
    shorter = min(end - start, other_end - other_start)
    common = min(end, other_end) - max(start, other_start)
    return max(common, 0) / shorter if shorter else float(common >= 0)


def differ(one: Readings, other: Readings, least: int = FEW_ROWS) -> bool:
    """Return whether they have other values for most of the times that they share."""
    _, rows, other_rows = np.intersect1d(one.clock, other.clock, return_indices=True)
    ours, theirs = one.values[rows], other.take(other_rows).select(one.sensors).values
    return bool(
        (np.abs(ours - theirs) > 1e-3 * np.abs(ours)).any(1).sum() > max(least, len(rows) / 2)
    )


def holds_a_bare_value(part: Readings) -> bool:
    return len(part.sensors) == 1 and bool(words.BARE_VALUE.fullmatch(key(part.sensors[0])))


def _shared(one: Readings, other: Readings) -> set[str]:
    return set(map(key, one.sensors)) & set(map(key, other.sensors))


def _clashes(groups: Iterable[Sequence[Readings]], known: bool) -> Iterator[Pair]:
    """Yield pairs within a group that cannot both be the same sensor.

    Of each sensor's files, one pair is enough.
    """
    for group in groups:
        having = defaultdict(list)
        for index, part in enumerate(group):
            for name in part.sensors:
                having[key(name)].append(index)
        for indices in set(map(tuple, having.values())):
            pairs = combinations([group[index] for index in indices], 2)
            if pair := next((pair for pair in pairs if _clash(*pair, known)), None):
                yield pair


def _clash(one: Readings, other: Readings, known: bool) -> bool:
    if one.time is None or other.time is None or overlap(one, other) <= 0.5:
        return False
    is_bare = holds_a_bare_value(one) and holds_a_bare_value(other)
    if differ(one, other, 0 if known or is_bare else FEW_ROWS):
        return True
    if _share_a_clock(one, other):  # and agree
        # and not a dead sensor
        is_copy = np.array_equal(np.isnan(one.values), np.isnan(other.values))
        return one.period == other.period and (known or (is_bare and not is_copy))
    return known or is_bare or interleave(one, other)


def _share_a_clock(one: Readings, other: Readings) -> bool:
    return len(np.intersect1d(one.clock, other.clock)) > min(len(one), len(other)) / 2


def interleave(one: Readings, other: Readings) -> bool:
    """Return whether their times alternate, and their readings then jump about.

    Two halves of one recording do not.
    """
    if _share_a_clock(one, other):
        return False
    other = other.select(one.sensors)
    order = np.argsort(np.concatenate([one.clock, other.clock]), kind="stable")
    together = np.abs(np.diff(np.concatenate([one.values, other.values])[order], axis=0))
    apart = np.abs(np.concatenate([np.diff(one.values, axis=0), np.diff(other.values, axis=0)]))
    return len(order) > 2 * FEW_ROWS and bool(
        (np.nansum(together, 0) > 2 * np.nansum(apart, 0)).mean() >= 0.5
    )


def _are_copies_of_one_table(parts: Sequence[Readings]) -> bool:
    """Return whether files are copies of one table.

    The same telling names, side by side in a folder, may as well be two machines, or two trials.
    """
    names = {frozenset(map(key, part.sensors)) for part in parts}
    folders = {PurePath(part.source).parent for part in parts}
    sensors = parts[0].sensors
    is_generic = len(sensors) == 1 or all(words.GENERIC.fullmatch(key(name)) for name in sensors)
    return len(names) == len(folders) == 1 and not is_generic


def _names(parts: Sequence[Readings]) -> list[str]:
    """Name each file's component, with the fewest names that tell the files apart: months are no
    components.
    """
    paths = [PurePath(os.path.abspath(part.source)) for part in parts]  # noqa: PTH100
    root = os.path.commonpath([path.parent for path in paths])
    folders = [
        "/".join(filter(None, map(_undated, path.parent.relative_to(root).parts))) for path in paths
    ]
    stems = [SUFFIXES.sub("", path.name) for path in paths]
    tidied: list[Callable[[str], str]] = [
        _undated,
        lambda stem: LAST_NUMBER.sub("", _undated(stem)),
        str,
    ]
    by_file = [list(map(tidy, stems)) for tidy in tidied]
    by_both = [
        ["/".join(dict.fromkeys(filter(None, pair))) for pair in zip(folders, names)]
        for names in by_file
    ]
    ways = [by_file[0], folders] if holds_a_bare_value(parts[0]) else [folders, by_file[0]]
    ways += [
        *by_file[1:],
        *by_both,
        [SUFFIXES.sub("", path.relative_to(root).as_posix()) for path in paths],
    ]
    for names in sorted(filter(all, ways), key=lambda names: len(set(map(key, names)))):
        groups = defaultdict(list)
        for name, part in zip(names, parts):
            groups[key(name)].append(part)
        if next(_clashes(groups.values(), True), None) is None:
            return names
    raise SensorgraphError(
        f"{root}: files with the same name hold other values for the same times. Rename them."
    )


def _undated(name: str) -> str:
    return DATE.sub("", name).strip(" _-")


def _renamed(part: Readings, component: str) -> Readings:
    names = {
        name: component if holds_a_bare_value(part) else f"{component}/{name}"
        for name in part.sensors
    }
    notes = {
        note: {names.get(n, n): said for n, said in part.notes[note].items()}
        for note in ("statuses", "units")
    }
    return replace(
        part,
        sensors=tuple(names.values()),
        states={names[name]: codes for name, codes in part.states.items()},
        notes=part.notes | notes | {"components": True},
    )
