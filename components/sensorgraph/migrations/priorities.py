"""Give a priority to an incident from before 0.4.0."""

from sensorgraph.core.types import Json


def first_priority(record: Json) -> list[Json]:
    """Return its `priorities`. People were notified of every incident, as they are of a warning."""
    return [{"time": record["raised"], "priority": "warning"}]
