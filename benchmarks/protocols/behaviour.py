"""Small invented situations, each with the incidents that it must raise.

In a case's `expected.json`, each of the `incidents` has a `sensor` that must lead it, or be `among`
its first few, and a period in which it must be raised. It may have to be `still_open` at the end.
`at_most` limits the number of all incidents, and `sensors` is that section of the settings.
"""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import sensorgraph
from benchmarks.harness.suite import Figures
from benchmarks.protocols.alerts import Alert, Watched, fit_watcher, tick_of, with_chance

CASES = Path(__file__).parents[2] / "tests/incidents/behaviour"


def measure(case: str, variant: str, seed: int) -> Figures:
    expected = json.loads((CASES / case / "expected.json").read_text())
    history = sensorgraph.read(CASES / case / "train.csv.gz")
    watcher = fit_watcher(variant, history, seed, expected["sensors"])
    watched = watcher.watch(sensorgraph.read(CASES / case / "test.csv.gz"))
    return with_chance(partial(judge, expected), [watched], seed)


def judge(expected: Mapping[str, Any], recordings: Sequence[Watched]) -> Figures:
    (watched,) = recordings
    has_all = all(
        any(_matches(alert, wanted) for alert in watched.alerts) for wanted in expected["incidents"]
    )
    count = len(watched.alerts)
    return {"passed": has_all and count <= expected["at_most"], "incidents": count}


def _matches(alert: Alert, wanted: Mapping[str, Any]) -> bool:
    first, last = map(tick_of, wanted["raised_between"])
    return (
        wanted["sensor"] in alert.sensors[: wanted.get("among", 1)]
        and first <= alert.raised <= last
        and (alert.is_open or not wanted.get("still_open"))
    )
