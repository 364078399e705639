"""Bring a stored suite of expectations up to date."""

from collections.abc import Collection

from sensorgraph.core.names import key
from sensorgraph.core.types import Json

FLAT = " (flat rows)"  # ends the name of a column that is derived from a sensor


def without_false_sensors(suite: list[Json], not_sensors: Collection[str]) -> list[Json]:
    """Drop the expectations of row numbers, ids and labels, which 0.1.0 took for sensors.

    Args:
        suite: The stored expectations.
        not_sensors: The columns of the history that the reader recognised as such.
    """
    names = {key(name) for name in not_sensors}
    return [
        expectation
        for expectation in suite
        if key(str(expectation["kwargs"].get("column")).removesuffix(FLAT)) not in names
    ]
