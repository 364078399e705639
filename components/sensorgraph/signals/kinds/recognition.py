"""Tell each sensor's kind from its history, unless `prepare.kinds` names it."""

from collections.abc import Mapping

import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds import slow
from sensorgraph.signals.kinds.angle import Angle
from sensorgraph.signals.kinds.counter import Counter
from sensorgraph.signals.kinds.growth import Growth, in_days
from sensorgraph.signals.kinds.measurement import Measurement
from sensorgraph.signals.kinds.offset import Offset
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.kinds.state import State


def recognise(history: Readings, given: Mapping[str, str], step: int | None) -> Signals:
    """Find each sensor's kind in a sorted history, for a model that takes a row every `step`
    microseconds.
    """
    named = _by_sensor(given, history)
    kinds, holds, days = {}, {}, in_days(history)
    for sensor, column in zip(history.sensors, history.values.T):
        known = column[~np.isnan(column)].astype(float)
        if not len(known):
            continue
        asked = named.get(sensor)
        kind = _kind(sensor, known, history.states.get(sensor), asked)
        own_days = days[~np.isnan(column)]
        is_level = asked in (None, "slow") and (kind is None or isinstance(kind, Offset))
        if asked == "growth" or (is_level and Growth.fits(own_days, known)):
            kind = Growth.fit(own_days, known, step)
        if kind:
            kinds[sensor] = kind
        if (
            len(known) < len(column)
            and asked != "measurement"
            and not history.notes.get("on_change")
        ):
            waited = slow.waits(column, history.clock, step or 1)
            if asked == "slow" or slow.is_slow(waited):
                holds[sensor] = slow.rows_to_hold(waited)
    return Signals(history.sensors, kinds, holds)


def _by_sensor(given: Mapping[str, str], history: Readings) -> dict[str, str]:
    spelling = {key(sensor): sensor for sensor in history.sensors}
    for name in given:
        if key(name) not in spelling:
            raise SensorgraphError(
                f"prepare.kinds: unknown sensor {name!r}. Use the names that `inspect` shows."
            )
    return {spelling[key(name)]: kind for name, kind in given.items()}


def _kind(
    sensor: str, known: Array, words: Mapping[str, float] | None, asked: str | None
) -> Measurement | None:
    free = asked in (None, "slow")
    if words and not free and asked != "state":
        raise SensorgraphError(
            f"prepare.kinds: {sensor!r} holds words, so it is a state. "
            "To give them numbers, set `read.states`."
        )
    if words or asked == "state":
        return State.fit(sensor, known, words or {})
    if asked == "angle" or (free and Angle.fits(sensor, known)):
        return Angle.fit(known)
    if asked == "counter" or (free and Counter.fits(known)):
        return Counter()
    if asked == "offset" or (free and Offset.fits(known)):
        return Offset.fit(known)
    return None
