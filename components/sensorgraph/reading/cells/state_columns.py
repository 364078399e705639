"""Decide, once all of an export is read, which of its columns of words are states."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.states import MOST_STATES, is_code
from sensorgraph.core.types import Array
from sensorgraph.reading import words
from sensorgraph.reading.settings import ReadSettings

LEAST_FILLED = 0.5  # of the rows; a sparser column holds remarks
STRAY = 0.01  # of an ON/OFF column's rows; a rarer word in it is a status
LABEL_WORDS = words.NORMAL_WORDS - words.STATES.keys()


def settle_states(readings: Readings, settings: ReadSettings) -> Readings:
    """Keep the words of the columns that are states.

    In any other column the words become missing values, and a column of nothing but text is left
    out.
    """
    if not readings.states:
        return readings
    named = None if settings.state_columns is None else set(map(key, settings.state_columns))
    states, left_out = {}, {}
    for sensor, spellings in readings.states.items():
        column = readings.values[:, readings.sensors.index(sensor)]
        if _are_states(sensor, column, spellings) if named is None else key(sensor) in named:
            states[sensor] = spellings
            continue
        coded = is_code(column)
        column[coded] = np.nan
        if (
            coded.any()
            and np.isnan(column).all()
            and not _has_status(readings.notes["statuses"].get(sensor, {}))
        ):
            left_out[sensor] = (
                f"text such as {next(iter(spellings))!r}; "
                "`read.state_columns` or `read.states` can make states of it"
            )
    statuses = {
        sensor: {
            word: count for word, count in counts.items() if word not in states.get(sensor, ())
        }
        for sensor, counts in readings.notes["statuses"].items()
        if sensor not in left_out
    }
    notes = readings.notes | {
        "statuses": {sensor: counts for sensor, counts in statuses.items() if counts},
        "left_out": readings.notes["left_out"] | left_out,
        "other_columns": list(dict.fromkeys([*readings.notes["other_columns"], *left_out])),
    }
    settled = replace(readings, states=states, notes=notes)
    return settled.select([sensor for sensor in readings.sensors if sensor not in left_out])


def _has_status(counts: dict[str, int]) -> bool:
    return any(words.STATUS.search(key(word)) for word in counts)


def _are_states(sensor: str, column: Array, spellings: dict[str, float]) -> bool:
    """Return whether a column's words are states.

    States fill their column and come back. A batch number or a remark does not, and a label must
    not get in.
    """
    known = column[~np.isnan(column)]
    if words.MAYBE_LABEL.fullmatch(key(sensor)) or LABEL_WORDS & set(map(key, spellings)):
        return False
    if len(known) < LEAST_FILLED * len(column) or is_code(known).mean() < STRAY:
        return False
    if not np.isin(known, list(spellings.values())).all():  # numbers, or more words than were kept
        return False
    distinct, visits = len(np.unique(known)), 1 + int(np.count_nonzero(np.diff(known)))
    has_known_word = not is_code(known).all()
    return 2 <= distinct <= MOST_STATES and (visits > distinct or has_known_word)


def with_states_of(readings: Readings, state_columns: Sequence[str]) -> Readings:
    """Settle the words of new rows, where a history has shown which columns are states."""
    named = set(map(key, state_columns))
    others = [sensor for sensor in readings.states if key(sensor) not in named]
    if not others:
        return readings
    values = np.where(
        is_code(readings.values) & np.isin(readings.sensors, others), np.nan, readings.values
    )
    states = {sensor: codes for sensor, codes in readings.states.items() if sensor not in others}
    return replace(readings, values=values, states=states)
