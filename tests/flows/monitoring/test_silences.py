"""What a monitor tells, and what a training may learn, when people answer while rows arrive."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.core.time import tick_of
from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore
from sensorgraph.incidents import answers
from sensorgraph.incidents.feedback import AFTER
from sensorgraph.incidents.review import Review, editing
from sensorgraph.incidents.seen import Seen
from sensorgraph.incidents.wording import silences_for_user
from sensorgraph.lifecycle.recorder import IncidentRecorder
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.registry.store import CachedChampion
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.selection import select
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.maintenance import declare
from sensorgraph_flows.monitoring.stream import AssetStream
from tests.pump import HISTORY, pump

DAY = 1440
USUAL = {"flow": 47, "pressure": 3.1, "oil": 55}


@pytest.fixture(scope="module")
def champion(tmp_path_factory):
    folder = tmp_path_factory.mktemp("champion")
    sensorgraph.fit(pl.DataFrame(pump(HISTORY))).save(folder)
    return CachedChampion(1, folder)


class Plant:
    """A monitored pump. Rows count from its history's end.

    A fault is (sensor, first row, rows, relative size).
    """

    def __init__(self, root, champion, *faults):
        columns = pump(HISTORY + 4 * DAY)
        for sensor, first, rows, share in faults:
            faulty = columns[sensor][HISTORY + first : HISTORY + first + rows]
            faulty[:] = faulty[0] if share == "stuck" else faulty + share * USUAL[sensor]
        self.rows = read(pl.DataFrame(columns))
        self.paths = AssetPaths(root, "pump")
        self.champion = champion
        self.arrived, self.told = HISTORY, []
        self.restart()

    def restart(self):
        self.stream = AssetStream(
            RowStore(self.paths, ReadSettings(), Journal(self.paths.root)), []
        )
        self.stream.follow(self.champion)

    def run_until(self, row, batch=10):
        while self.arrived < HISTORY + row:
            end = min(self.arrived + batch, HISTORY + row)
            self.stream.take(self.rows.take(slice(self.arrived, end)))
            self.told += self.stream.record()
            self.arrived = end

    @property
    def incidents(self):
        return self.stream.reporter.ledger.incidents("pump")

    @property
    def waiting(self):
        return [
            (one.main_sensors[0], self.row_of(one.raised))
            for one in self.incidents
            if one.needs_answer
        ]

    @property
    def opened(self):
        return [
            one["incident"]["sensors"][0]["sensor"] for one in self.told if one["state"] == "opened"
        ]

    def row_of(self, moment):
        return int(np.searchsorted(self.rows.clock, tick_of(moment))) - HISTORY

    def time_of(self, row):
        return self.rows.moment(self.rows.clock[HISTORY + row])

    def answer(self, verdict, incident=None):
        seen = Seen((incident or self.incidents[-1]).id)
        return answers.answer(self.stream.reporter.ledger, self.paths.root, [seen], verdict, None)[
            0
        ]

    def withdraw(self, name):
        answers.withdraw(self.stream.reporter.ledger, self.paths.root, name, None)

    def maintain(self, first, last):
        return declare(
            self.stream.reporter.ledger,
            self.stream.store,
            None,
            self.time_of(first),
            self.time_of(last),
            None,
        )

    def learned(self):
        """Review the rows as a run does, and return by sensor whether each new reading would be
        trained on.
        """
        history = self.rows.take(slice(self.arrived))
        IncidentRecorder(self.stream.reporter.ledger, "pump").follow(
            self.stream.live.model, history, int(history.clock[HISTORY - 1])
        )
        with editing(self.paths) as review:
            review.reviewed = history.moment(history.clock[-1])
        answers.update_review(self.stream.reporter.ledger, self.paths)
        selection = select(
            history, PrepareSettings(), Review.load(self.paths).feedback(history, True)
        )
        learned = selection.normal[:, None] & ~selection.is_withheld(history.clock, history.sensors)
        return dict(zip(history.sensors, learned[HISTORY:].T))


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("sensor", "later"), [("pressure", 90), ("pressure", 30), ("flow", 90), ("flow", 30)]
)
def test_a_fault_after_a_dismissed_blip_is_told_and_not_learned(
    tmp_path, champion, sensor, later, restarts
):
    plant = Plant(tmp_path, champion, ("flow", 300, 5, 0.08), (sensor, 300 + later, 200, 0.3))
    plant.run_until(320)
    blip = plant.answer("dismiss")
    if restarts:
        plant.restart()
    plant.run_until(700, batch=40)
    assert plant.waiting == [(sensor, 300 + later)] and plant.opened == ["flow", sensor]
    assert not plant.learned()[sensor][300 + later : 500 + later].any()
    assert plant.waiting == [(sensor, 300 + later)] and plant.incidents[0].seen == blip.seen


def test_a_dismissal_works_at_once_on_its_like_alone_and_can_be_withdrawn(tmp_path, champion):
    shares = {100: 0.08, 700: 0.08, 790: 0.3, 1500: -0.08, 2200: 0.09, 2900: 0.08}
    plant = Plant(tmp_path, champion, *(("flow", row, 5, share) for row, share in shares.items()))
    plant.run_until(200, batch=100)
    blip = plant.answer("dismiss")
    plant.run_until(2400, batch=100)
    assert plant.waiting == [("flow", 790), ("flow", 1500)] and len(plant.opened) == 3
    (listed,) = silences_for_user(plant.incidents, [])
    assert (listed["id"], len(listed["silenced"])) == (blip.id, 2)
    learned = plant.learned()["flow"]
    assert learned[100:105].all() and not learned[700:705].any()

    plant.withdraw(blip.id)
    plant.run_until(3000, batch=100)
    assert [row for _, row in plant.waiting] == list(shares)[:-1] and len(plant.opened) == 4
    assert plant.incidents[-1].occurrences == 2
    assert (
        silences_for_user(plant.incidents, []) == [] and not plant.learned()["flow"][100:105].any()
    )
    assert plant.stream.reporter.ledger.unanswered()["pump"][0] == len(shares) - 1
    with pytest.raises(SensorgraphError, match="no verdict to withdraw"):
        plant.withdraw(blip.id)


def test_a_dismissal_covers_a_stuck_sensor_until_it_sticks_for_a_day(tmp_path, champion):
    stuck = [("oil", 100, 120), ("oil", 900, 150), ("pressure", 1500, 120), ("oil", 2400, 2 * DAY)]
    plant = Plant(tmp_path, champion, *((*fault, "stuck") for fault in stuck))
    plant.run_until(400, batch=200)
    assert plant.answer("dismiss").problem == "stuck"
    plant.run_until(3400, batch=200)
    assert plant.opened == ["oil", "pressure"]
    plant.run_until(4200, batch=200)
    assert plant.opened == ["oil", "pressure", "oil"]


def test_a_dismissed_blip_that_comes_to_stay_is_told_again(tmp_path, champion):
    plant = Plant(tmp_path, champion, ("flow", 300, 3 * DAY, 0.08))
    plant.run_until(310, batch=155)
    plant.answer("dismiss")
    plant.run_until(900, batch=100)
    assert [message["state"] for message in plant.told] == [
        "opened",
        "ended",
    ] and "silenced" in plant.told[1]["title"]
    assert not plant.learned()["flow"][311:].any()
    plant.run_until(2200, batch=100)
    assert plant.opened == ["flow", "flow"] and plant.waiting == [("flow", 300)]


@pytest.mark.parametrize("in_advance", [True, False])
def test_maintenance_is_neither_told_nor_learned_but_what_stays_after_it_is_told(
    tmp_path, champion, in_advance
):
    plant = Plant(tmp_path, champion, ("flow", 300, 100, -0.5), ("pressure", 480, 900, 0.2))
    plant.run_until(100 if in_advance else 500, batch=100)
    window = plant.maintain(280, 500)
    plant.run_until(500, batch=100)
    assert plant.waiting == [] and (plant.opened == []) == in_advance
    plant.run_until(800, batch=100)
    assert plant.waiting == [("pressure", 480)] and plant.opened[-1] == "pressure"
    assert not plant.learned()["oil"][280:501].any()

    (tmp_path / ".sensorgraph/ledger.db").unlink()  # as in a clone
    ledger = answers.open_ledger(tmp_path, ["pump"])
    assert ledger.windows("pump") == [window] and ledger.unanswered()["pump"][0] == 1
    ledger.withdraw(window.id)
    ledger = answers.open_ledger(tmp_path, ["pump"])  # the review still lists it
    assert (
        ledger.windows("pump") == [replace(window, is_withdrawn=True)]
        and ledger.unanswered()["pump"][0] == 2
    )


def test_a_window_is_read_on_the_clock_of_its_asset_or_refused(tmp_path, champion):
    plant = Plant(tmp_path, champion)

    def period(start, end, newest, zone=None):
        plant.stream.store.note(newest=newest)
        window = declare(plant.stream.reporter.ledger, plant.stream.store, zone, start, end, None)
        return window.start, window.end

    naive, utc = "2025-03-01T00:00:00", "2025-03-01T00:00:00Z"
    assert period("2025-03-02", "2025-03-02", naive) == (
        "2025-03-02T00:00:00",
        "2025-03-02T23:59:59.999999",
    )
    in_berlin = period("2025-07-02 08:00", "2025-07-02T09:00Z", utc, "Europe/Berlin")
    assert in_berlin == ("2025-07-02T06:00:00Z", "2025-07-02T09:00:00Z")
    for arguments, message in [
        (("2025-03-02 08:00", "2025-03-03", utc), "has no zone"),
        (("2025-10-26 02:30", "2025-10-27", utc, "Europe/Berlin"), "clocks change"),
        (("2025-03-02T08:00Z", "2025-03-03", naive), "has a zone"),
        (("03/02/2025", "2025-03-03", naive), "is no time"),
        (("2025-03-03", "2025-03-02", naive), "not after its start"),
    ]:
        with pytest.raises(SensorgraphError, match=message):
            period(*arguments)


def test_a_verdict_from_the_last_release_covers_all_of_its_incident(tmp_path, champion):
    plant = Plant(tmp_path, champion, ("flow", 300, 100, 0.08))
    plant.run_until(600, batch=300)
    plant.answer("dismiss")
    stored = json.loads(plant.paths.review.read_text())
    del (
        stored["maintenance"],
        stored["incidents"][0]["silenced_by"],
        stored["incidents"][0]["verdicts"][0]["scope"],
    )
    plant.paths.review.write_text(json.dumps(stored | {"format": 2}))
    (tmp_path / ".sensorgraph/ledger.db").unlink()
    plant.restart()
    assert plant.incidents[0].verdict == "dismiss" and plant.learned()["flow"].all()


SLOT = 40  # rows
faults = st.tuples(
    st.sampled_from(["flow", "pressure"]),
    st.integers(1, 12),
    st.sampled_from([4, 30, 200]),
    st.sampled_from([0.1, 0.3]),
)
acts = st.tuples(
    st.integers(2, 18),
    st.integers(0, 3),
    st.sampled_from(["fault", "normal", "dismiss", "withdraw", "restart"]),
)


@given(
    st.lists(faults, min_size=1, max_size=4, unique_by=lambda fault: fault[1]),
    st.lists(acts, max_size=5),
)
def test_no_faulty_reading_is_learned_unless_a_verdict_on_that_sensor_and_period_allows_it(
    tmp_path_factory, champion, faults, acts
):
    faults = [(sensor, SLOT * slot + 5, rows, share) for sensor, slot, rows, share in faults]
    plant, end, seen = Plant(tmp_path_factory.mktemp("plant"), champion, *faults), SLOT * 20, {}
    for slot, which, act in sorted(acts, key=lambda act: act[0]):
        plant.run_until(SLOT * slot, batch=SLOT)
        incident = plant.incidents[which % len(plant.incidents)] if plant.incidents else None
        if act == "restart":
            plant.restart()
        elif incident and act != "withdraw":
            plant.answer(act, incident)
            # To accept a change that goes on is to accept its future too.
            last = (
                end
                if act == "normal" and incident.is_open
                else min(plant.row_of(incident.seen) + AFTER, SLOT * slot)
            )
            seen[incident.id] = (
                (incident.suspects if act != "fault" else []),
                plant.row_of(incident.start),
                last,
            )
        elif incident and incident.verdict:
            plant.withdraw(incident.id)
            del seen[incident.id]
    plant.run_until(end, batch=SLOT)

    forbidden = {sensor: np.zeros(end, bool) for sensor in USUAL}
    for sensor, first, rows, _ in faults:
        forbidden[sensor][first : first + rows] = True
    for sensors, first, last in seen.values():
        for sensor in set(sensors) & set(USUAL):
            forbidden[sensor][first : last + 1] = False
    learned = plant.learned()
    for sensor in USUAL:
        assert np.flatnonzero(learned[sensor] & forbidden[sensor]).tolist() == []
