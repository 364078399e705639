"""An incident's states, under any order of sightings, verdicts and champions."""

import json
from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident, Verdict
from sensorgraph.signals.learned_verdicts import ANSWERS
from tests.incidents.test_ledger import sighting

LASTING = sighting(0, 100, kind="lasting", ended=False)
STEPS = st.one_of(
    st.tuples(
        st.just("sighted"),
        st.tuples(st.integers(0, 500), st.sampled_from(["sudden", "lasting"]), st.booleans()),
    ),
    st.tuples(st.just("answered"), st.sampled_from(ANSWERS)),
    st.tuples(st.just("promoted"), st.sampled_from([*ANSWERS, None])),
)


def after(incident, step, what):
    if step == "sighted":
        seen, kind, ended = what
        return transitions.update(incident, sighting(0, seen, kind=kind, ended=ended))
    if step == "answered":
        return transitions.answer(incident, Verdict("2025-01-01T00:00:00+00:00", what))
    return transitions.follow_champion(incident, {incident.id: what})


def test_a_learned_incident_reopens_on_another_verdict_or_a_rollback():
    accepted = after(LASTING, "answered", "normal")
    learned = after(accepted, "promoted", "normal")
    assert accepted.is_open and (learned.state, learned.end) == ("learned", 100)
    assert (
        after(learned, "answered", "normal").is_learned
        and after(learned, "sighted", (500, "lasting", False)) == learned
    )
    assert (
        after(learned, "answered", "fault").is_open and after(learned, "promoted", None) == accepted
    )


@given(st.lists(STEPS, max_size=12))
def test_it_is_learned_only_as_its_verdict_stands_and_is_stored_whole(steps):
    incident, champions = LASTING, None
    for step, what in steps:
        before, incident = incident, after(incident, step, what)
        champions = what if step == "promoted" else champions
        assert (incident.id, incident.raised) == (
            before.id,
            before.raised,
        ) and incident.seen >= before.seen
        assert not incident.is_learned or champions == incident.verdict in ("normal", "dismiss")
    assert [verdict.answer for verdict in incident.verdicts] == [
        what for step, what in steps if step == "answered"
    ]
    assert Incident.from_record(json.loads(json.dumps(incident.to_record()))) == replace(
        incident, verdicts=()
    )
