import pytest

from sensorgraph.core.time import HOUR
from sensorgraph.incidents.incident import Incident, SensorEvidence
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.lifecycle.recorder import _traced_back


def lasting(sensor, start, raised, seen):
    start, raised, seen = (f"2025-01-{day:02}T00:00:00" for day in (start, raised, seen))
    sensors = (SensorEvidence(sensor, "measurement", 1),)
    return Incident(
        id=raised,
        kind="lasting",
        start=start,
        raised=raised,
        seen=seen,
        interval=HOUR,
        sensors=sensors,
    )


@pytest.mark.parametrize(
    ("told_before", "start"), [("CO", "2025-01-10T01:00:00"), ("NOX", "2025-01-02T00:00:00")]
)
def test_an_incident_that_is_traced_back_does_not_repeat_one_that_was_told(told_before, start):
    """A longer replay sees as one deviation what the champions of the time saw as two."""
    earlier, found = lasting(told_before, 2, 4, 10), lasting("CO", 20, 22, 28)
    longer = Sightings([lasting("CO", 2, 4, 28)], HOUR, since=0, until=None)
    traced = _traced_back(found, longer, [earlier, found])
    assert (traced.start, traced.raised) == (start, found.raised)
