"""The check that every kind of model passes: its stream can be saved and restored."""

from collections import deque

import numpy as np

from sensorgraph.detectors.contract import Detector
from sensorgraph.evidence.view import View
from sensorgraph.relations.model import RelationModel
from sensorgraph.scoring.live import LiveScorer
from sensorgraph.signals.preparation import Preparation

NOT_SAVED = {"ended", "ended_in_all", "_warned"}  # events that are over, and warnings
OF_THE_LAST_CHUNK = {
    ("MissedRoutines", "values"),
    ("MissedRoutines", "levels"),
    ("Readings", "period"),
}


def contents(value, seen=frozenset()):
    """Spell out all that an object holds, whether or not its class lists that in `STATE`."""
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, list | tuple | deque):
        return [contents(item, seen) for item in value]
    if isinstance(value, dict):
        return {name: contents(item, seen) for name, item in value.items()}
    if (
        callable(value)
        or isinstance(value, Preparation | RelationModel | View | Detector)
        or id(value) in seen
    ):
        return None
    if not hasattr(value, "__dict__"):
        return sorted(value) if isinstance(value, set) else repr(value)
    own = [
        name
        for name in vars(value).keys() - NOT_SAVED
        if (type(value).__name__, name) not in OF_THE_LAST_CHUNK
    ]
    return {name: contents(vars(value)[name], seen | {id(value)}) for name in own}


def assert_restarts_change_nothing(model, frame, chunk=130):
    """Returns the incidents."""
    rows = model.read(frame)
    whole, restarted = (LiveScorer(1, model, remembers=False) for _ in range(2))
    for start in range(0, len(rows), chunk):
        expected, found = (
            live.push(rows.take(slice(start, start + chunk))) for live in (whole, restarted)
        )
        assert (
            found.scores.to_rows() == expected.scores.to_rows() and found.events == expected.events
        )
        saved, restarted = restarted.snapshot(), LiveScorer(1, model, remembers=False)
        restarted.restore(saved)
        assert contents(restarted._scorer) == contents(whole._scorer)
    assert restarted.incidents() == whole.incidents()
    return whole.incidents()
