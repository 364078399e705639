import sqlite3
import subprocess
import sys
from dataclasses import replace

import pytest

from sensorgraph import SensorgraphError
from sensorgraph.core.errors import TransientError
from sensorgraph.incidents import transitions
from sensorgraph.incidents.answers import answer, open_ledger
from sensorgraph.incidents.incident import Incident, SensorEvidence
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.seen import Seen
from sensorgraph.incidents.sightings import Sightings
from sensorgraph.incidents.wording import for_user
from sensorgraph.workspace.paths import AssetPaths
from tests.workspaces import free_port

HOSTILE = "'); DROP TABLE sensorgraph_verdicts; -- насос"
WRITER = """
import sys
from pathlib import Path
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.sightings import Sightings
from tests.incidents.test_ledger import sighting
ledger = Ledger.of(Path(sys.argv[1]))
for number in range(15):
    ledger.record("plant", Sightings(
        [sighting(1000 * number + int(sys.argv[2]), 1000 * number + 50)], None
    ))
    ledger.mark(ledger.incidents("plant")[0].id, "fault", sys.argv[2])
"""


def sighting(start, seen, sensor="flow", kind="sudden", ended=True):
    sensors = (SensorEvidence(sensor, "measurement", 1.0, expected=1.0, observed=2.0),)
    incident = Incident(
        id=f"{start}{sensor}", kind=kind, start=start, raised=start, seen=seen, sensors=sensors
    )
    return transitions.end(incident) if ended else incident


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def ledger(request, tmp_path, monkeypatch):
    if request.param == "postgres":
        monkeypatch.setenv(
            "SENSORGRAPH_LEDGER", request.getfixturevalue("postgres").replace("+psycopg2", "")
        )
    return Ledger.of(tmp_path)


def test_several_writers_lose_nothing_and_tell_nothing_twice(ledger, tmp_path, pytestconfig):
    writers = [
        subprocess.Popen(
            [sys.executable, "-c", WRITER, tmp_path, str(number)], cwd=pytestconfig.rootpath
        )
        for number in range(4)
    ]
    assert [writer.wait(120) for writer in writers] == [0] * 4
    incidents = ledger.incidents("plant")
    assert [one.start for one in incidents] == list(range(0, 15_000, 1000))
    assert sorted(given.note for given in incidents[0].verdicts) == sorted("0123" * 15)


def test_renaming_and_deleting_an_asset_take_its_records_and_no_others(ledger):
    for asset in ("one", "two"):
        (name,) = ledger.record(asset, Sightings([sighting(10, 50, f"flow of {asset}")], None))
        ledger.mark(name, "fault", asset)
        ledger.add_window(asset, 100, 200, asset)

    def notes_of(asset):
        return [one.verdicts[-1].note for one in ledger.incidents(asset)] + [
            one.note for one in ledger.windows(asset)
        ]

    ledger.rename_asset("one", "three")
    ledger.rename_sensors("three", {"flow of one": HOSTILE})
    assert (notes_of("one"), notes_of("two"), notes_of("three")) == (
        [],
        ["two", "two"],
        ["one", "one"],
    )
    assert ledger.incidents("three")[0].sensors[0].sensor == HOSTILE
    ledger.delete_asset("three")
    assert (notes_of("two"), notes_of("three")) == (["two", "two"], [])


def test_a_verdict_can_be_changed_and_its_history_is_kept(ledger):
    (name,) = ledger.record("plant", Sightings([sighting(10, 50, HOSTILE)], None))
    ledger.mark(name, "fault", HOSTILE)
    ledger.mark(name, "dismiss")
    ledger.record("plant", Sightings([sighting(12, 90, HOSTILE)], None))
    (incident,) = ledger.incidents("plant")
    assert (incident.id, incident.verdict, incident.raised, incident.end) == (
        name,
        "dismiss",
        10,
        90,
    )
    assert [(given.answer, given.note) for given in incident.verdicts] == [
        ("fault", HOSTILE),
        ("dismiss", None),
    ]
    for wrong, message in [((HOSTILE, "fault"), "no incident"), ((name, "broken"), "no verdict")]:
        with pytest.raises(SensorgraphError, match=message):
            ledger.mark(*wrong)


def test_what_is_the_same_incident():
    ledger = Ledger.in_memory()

    def new(*incidents, asset="plant", **about):
        return len(ledger.record(asset, Sightings(incidents, None, **about)))

    assert new(sighting(100, 300, ended=False)) == 1
    assert new(sighting(102, 5000, kind="lasting", ended=False)) == 0  # it went on
    assert new(sighting(3000, 3060), sighting(2000, 5000, "oil", "lasting", ended=False)) == 2
    # found again by one who came late
    assert new(sighting(4000, 9000, kind="lasting", ended=False)) == 0
    assert new(sighting(100, 300), asset="other") == new(sighting(100, 300), recording="a.csv") == 1
    assert new(sighting(7000, 7010, "oil"), since=8000) == 0  # in rows that only warmed a model up
    assert new(sighting(8900, 9000, "speed", ended=False)) == 1 and new(until=9500) == 0
    assert [
        (one.kind, one.start, one.end) for one in ledger.incidents("plant") if not one.recording
    ] == [
        ("lasting", 100, None),
        ("lasting", 2000, None),
        ("sudden", 3000, 3060),
        ("sudden", 8900, 9000),
    ]


def test_a_second_cause_and_a_garbled_reading_do_not_rewrite_a_stored_incident():
    ledger, first = Ledger.in_memory(), sighting(100, 300, ended=False)
    ledger.record("plant", Sightings([first], None))
    garbled = replace(sighting(110, 110, "speed"), kind="data", problem="garbled")
    assert (
        len(ledger.record("plant", Sightings([first, garbled, sighting(170, 300, "oil")], None)))
        == 2
    )
    later = sighting(105, 5000, "oil", "lasting", ended=False)
    ledger.record(
        "plant", Sightings([replace(later, sensors=(*later.sensors, *first.sensors))], None)
    )
    stored = ledger.incidents("plant")[0]
    assert (stored.kind, stored.raised, stored.main_sensors) == ("lasting", 100, ["flow"])


def test_a_sensor_that_turns_out_to_be_stuck_is_not_told_twice():
    ledger = Ledger.in_memory()
    ledger.record("plant", Sightings([sighting(105, 108, ended=False)], None))
    stuck = replace(sighting(100, 500, ended=False), kind="data", problem="stuck", raised=110)
    assert ledger.record("plant", Sightings([stuck], None)) == []
    assert [(one.problem, one.start, one.seen) for one in ledger.incidents("plant")] == [
        ("stuck", 100, 500)
    ]


def test_a_lost_ledger_gets_its_verdicts_back_from_the_review(tmp_path):
    ledger = open_ledger(tmp_path, ["plant"])
    (name,) = ledger.record("plant", Sightings([sighting(10, 50)], None))
    answer(ledger, tmp_path, [Seen(name)], "dismiss", "first")
    [before] = answer(ledger, tmp_path, [Seen(name)], "fault", "second")
    (tmp_path / ".sensorgraph/ledger.db").unlink()
    (restored,) = open_ledger(tmp_path, ["plant"]).incidents("plant")
    assert for_user(restored) == for_user(before)

    review = AssetPaths(tmp_path, "plant").review
    review.write_text(review.read_text().replace('"verdict": "fault"', '"verdict": "normal"', 1))
    with pytest.raises(
        SensorgraphError, match=r"plant.json: the file is damaged.*sensorgraph mark"
    ):
        open_ledger(tmp_path, ["plant"])


def test_a_ledger_that_cannot_be_used_says_why_and_shows_no_password(tmp_path, monkeypatch):
    Ledger.of(tmp_path).incidents("plant")
    file = tmp_path / ".sensorgraph/ledger.db"
    with sqlite3.connect(file) as connection:
        connection.execute("UPDATE sensorgraph_ledger SET format = 6")
    with pytest.raises(SensorgraphError, match=r"format 6.*Upgrade"):
        Ledger.of(tmp_path).incidents("plant")
    file.write_text("junk" * 100)
    with pytest.raises(SensorgraphError, match=r"ledger.db: the ledger was emptied or damaged"):
        Ledger.of(tmp_path).incidents("plant")

    monkeypatch.setenv("SENSORGRAPH_LEDGER", f"postgresql://me:hunter2@127.0.0.1:{free_port()}/x")
    with pytest.raises(TransientError, match="does not answer") as raised:
        Ledger.of(tmp_path).incidents("plant")
    assert "hunter2" not in str(raised.value)
    monkeypatch.setenv("SENSORGRAPH_LEDGER", "hunter2")
    with pytest.raises(SensorgraphError, match=r"^SENSORGRAPH_LEDGER is not understood"):
        Ledger.of(tmp_path)


def test_the_fleet_is_summed_up_in_two_queries(ledger):
    ledger.record(
        "plant",
        Sightings([sighting(0, 50), sighting(1000, 1050), sighting(2000, 2050, ended=False)], None),
    )
    first, second, third = (found.id for found in ledger.incidents("plant"))
    ledger.mark(third, "fault", None)
    assert [found.id for found in ledger.open_incidents()] == [third]
    count, newest = ledger.unanswered()["plant"]
    assert (count, newest.id) == (2, second)
    assert (ledger.open_incidents("plant"), ledger.unanswered("plant")) == (
        ledger.open_incidents(),
        ledger.unanswered(),
    )
    assert (ledger.open_incidents("other"), ledger.unanswered("other")) == ([], {})
    for name in (first, second):
        ledger.mark(name, "dismiss", None)
    assert ledger.unanswered() == {}


def test_a_verdict_lapses_if_another_sensor_takes_over_in_the_first_hour_but_not_by_another_models_view():  # noqa: E501
    for is_over in (False, True):
        ledger, first = Ledger.in_memory(), sighting(100, 110, ended=is_over)
        (name,) = ledger.record("plant", Sightings([first], None))
        ledger.mark(name, "normal")
        ledger.record(
            "plant",
            Sightings([replace(sighting(100, 120, "oil", ended=is_over), id=first.id)], None),
        )
        assert ledger.incident(name).verdict == ("normal" if is_over else None)
        assert bool(ledger.unanswered()) != is_over
