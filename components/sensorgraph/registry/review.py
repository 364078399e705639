"""Before retraining, the champion looks over the new history: where it alarms, and how far it has drifted."""

import numpy as np

from sensorgraph.errors import SensorgraphError
from sensorgraph.reading.readings import Readings, in_time_order
from sensorgraph.registry.gate import newer_than
from sensorgraph.registry.settings import RetrainingSettings
from sensorgraph.registry.store import CHAMPION, Registry
from sensorgraph.scoring.model import Model
from sensorgraph.validation.drift import drift
from sensorgraph.workspace.paths import Place
from sensorgraph.workspace.storage import Json, digest, read_json, write_json


def review(registry: Registry, place: Place, settings: RetrainingSettings) -> Json:
    """Update the asset's review, an input of `prepare`, once for each new history."""
    stored, file = read_json(place.review), place.ingested / "history.parquet"
    if not settings.exclude_alarms:
        stored["alarms"] = []
    if stored["history"] != (history := digest([file])):
        stored |= {"history": history, "drift": {}}
        if champion := registry.aliased(place.asset, CHAMPION):
            stored["drift"], alarms = _examine(registry.load(champion), in_time_order(Readings.load(file)))
            stored["alarms"] += [alarm for alarm in alarms if settings.exclude_alarms and alarm not in stored["alarms"]]
    write_json(place.review, stored)
    return stored


def _examine(champion: Model, history: Readings) -> tuple[dict[str, float], list[list[int | str]]]:
    new = np.flatnonzero(newer_than(champion, history))
    if not len(new):
        return {}, []
    first = max(int(new[0]) - champion.detector.context, 0)
    try:
        events = champion.run(history.take(slice(first, None)).select(champion.sensors))[1]
    except SensorgraphError:  # the clock has changed, so it has no opinion
        return {}, []
    timing = champion.preparation.timing
    offset = first if history.time is None else 0
    last = (timing.interval or 1) - 1 if timing.resample else 0  # an event's end names the start of its period
    periods = [(history.tick(event["start"]) + offset, history.tick(event["end"]) + offset + last) for event in events]
    return drift(history.take(new), champion.preparation), [[history.moment(a), history.moment(b)] for a, b in periods]
