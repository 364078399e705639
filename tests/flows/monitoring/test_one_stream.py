"""However an asset's rows arrive, its history and its incidents are those of one clean pass."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.core.readings import concatenate, in_time_order
from sensorgraph.core.time import HOUR, tick_of
from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.registry.store import CachedChampion
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.monitoring import stream as stream_module
from sensorgraph_flows.monitoring.incoming import score_file
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.service.posted import PostedRows
from tests.pump import HISTORY, pump

ROWS, DAY = 900, 1440


@pytest.fixture(scope="module")
def champion(tmp_path_factory):
    folder = tmp_path_factory.mktemp("champion")
    sensorgraph.fit(pl.DataFrame(pump(HISTORY))).save(folder)
    return CachedChampion(1, folder)


def live_rows(count=ROWS):
    """They have a fault of the flow, a stuck sensor, and a true gap."""
    columns = pump(HISTORY + count)
    columns["flow"][HISTORY + 200 : HISTORY + 240] += 4
    columns["oil"][HISTORY + 450 : HISTORY + 520] = columns["oil"][HISTORY + 450]
    return read(pl.DataFrame(columns)).take(HISTORY + np.delete(np.arange(count), slice(700, 760)))


class Processes:
    """A monitor and a service on one workspace."""

    def __init__(self, root, champion):
        self.paths, self.champion, self.files, self.told = AssetPaths(root, "pump"), champion, 0, []
        self.paths.incoming.mkdir(parents=True)
        self.restart()

    def restart(self):
        self.monitor, self.service = self.started(), PostedRows(self.started(), "posted")

    def started(self):
        stream = AssetStream(RowStore(self.paths, ReadSettings(), Journal(self.paths.root)), [])
        stream.follow(self.champion)
        return stream

    def send(self, path, rows):
        if path == "file":
            self.files += 1
            rows.to_frame(exact=True).write_parquet(
                file := self.paths.incoming / f"{self.files}.parquet"
            )
            self.told += score_file(self.monitor, file)[1]
            return pl.read_csv(self.paths.scored / f"{file.name}.scores.csv")["status"].to_list()
        if path == "request":
            statuses = self.service.take(rows).scores.status.tolist()
            self.service.record()
            return statuses
        self.monitor.take(rows)
        self.told += self.monitor.record()

    @property
    def incidents(self):
        return outline(self.monitor.reporter.ledger.incidents("pump"))

    def history(self):
        self.monitor.store.flush()
        return in_time_order(read(self.paths.collected))


def outline(incidents):
    return sorted(
        (one.start, one.raised, one.end or "", one.problem or one.kind, one.main_sensors)
        for one in incidents
    )


def misdated(rows, how):
    times = {"1970": 0, "2099": tick_of("2099-01-01")}
    return replace(
        rows, time=np.array([times[how] if how in times else rows.clock[0] + how * HOUR])
    )


PATHS = st.sampled_from(["source", "file", "request"])
MISHAPS = st.sampled_from(
    [None, "late", "twice", "mended", "stop", "kill", "flush", "1970", "2099", 2, 10]
)
parts = st.lists(
    st.tuples(st.integers(20, ROWS - 80), PATHS, MISHAPS),
    min_size=2,
    max_size=7,
    unique_by=lambda x: x[0],
)


@given(parts, st.sampled_from([1, 150, 5000]))
def test_any_mix_of_restarts_paths_and_odd_rows_equals_one_clean_pass(
    tmp_path_factory, champion, parts, saved_rows
):
    plant, rows, sent = Processes(tmp_path_factory.mktemp("plant"), champion), live_rows(), []
    parts = [(0, "source", None), *sorted(parts, key=lambda part: part[0]), (len(rows), None, None)]
    later = []

    def send(path, some):
        sent.append(len(some))
        statuses = plant.send(path, some)
        assert statuses is None or len(statuses) == len(some)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream_module, "SAVE_ROWS", saved_rows)
        for (first, path, mishap), (end, *_) in pairwise(parts):
            part = rows.take(slice(first, end))
            if mishap in ("late", "twice", "mended"):
                later.insert(0, (path, part))
            if mishap == "mended":
                part = replace(part, values=part.values * [1, 1, 1.5, 1])
            if mishap in ("1970", "2099", 2, 10):
                wrong = misdated(part.take(slice(-1, None)), mishap)
                if (
                    wrong.clock[0] in rows.clock
                    or not rows.clock[0] < wrong.clock[0] <= rows.clock[-1]
                ):
                    # in the true gap, nothing could tell it from a true row
                    part = concatenate([part, wrong])
            if mishap != "late":
                send(path, part)
            if mishap == "stop":
                plant.monitor.save()
            if mishap in ("stop", "kill"):
                plant.restart()
            if mishap == "flush":
                plant.monitor.store.flush()
        for path, part in later:
            send(path, part)

    history, state = plant.history(), plant.monitor.store.state
    np.testing.assert_array_equal(history.clock, rows.clock)
    np.testing.assert_array_equal(history.values, rows.values)
    assert sum(state.counts.values()) + state.early == sum(sent)
    clean = plant.monitor.live.model.detect(rows)
    assert plant.incidents == outline(clean.incidents)
    assert {"sudden", "stuck", "silent"} == {one.problem or one.kind for one in clean.incidents}
    scores = plant.monitor.store.scores(0, 1 << 60, False)
    np.testing.assert_allclose(scores["score"], clean.scores.score, rtol=1e-4)
    assert scores["alarm"].to_list() == clean.scores.alarm.tolist()


@pytest.mark.parametrize("order", [(0, 4, 3, 2, 1), (0, 2, 4, 1, 3)])
def test_small_parts_in_any_order_leave_no_incident_twice(tmp_path, champion, order):
    plant, rows = Processes(tmp_path, champion), live_rows().take(slice(413))
    parts = [
        np.arange(233),
        np.arange(233, 273),
        np.delete(np.arange(273, 313), 21),
        [294],
        np.arange(313, 413),
    ]
    for number, part in enumerate(order):
        plant.send(["source", "request"][number % 2], rows.take(np.array(parts[part])))
    assert plant.incidents == outline(plant.monitor.live.model.detect(rows).incidents)


def test_restarts_change_nothing_about_wear_however_long_it_goes_on(tmp_path, champion):
    columns = pump(HISTORY + 24 * DAY)
    columns["flow"][HISTORY:] += np.linspace(0, 1.5, 24 * DAY)
    plant = Processes(tmp_path, champion)
    rows = read(pl.DataFrame(columns)).take(slice(HISTORY, None))
    for first in range(0, len(rows), 3 * DAY):
        plant.send("source", rows.take(slice(first, first + 3 * DAY)))
        plant.restart()
    clean = plant.monitor.live.model.detect(rows)
    assert plant.incidents == outline(clean.incidents)
    priorities = [change.priority for change in clean.incidents[0].priorities]
    assert [message["incident"]["priority"] for message in plant.told] == priorities
    assert (
        plant.monitor.store.scores(0, 1 << 60, False)["alarm"].to_list()
        == clean.scores.alarm.tolist()
    )


@pytest.mark.parametrize("path", ["file", "request"])
@pytest.mark.parametrize(
    ("how", "status"), [("1970", "refused"), ("2099", "refused"), (2, "early"), (10, "early")]
)
def test_a_wrongly_dated_row_says_so_and_the_next_is_scored(tmp_path, champion, path, how, status):
    plant, rows = Processes(tmp_path, champion), live_rows()
    plant.send(path, rows.take(slice(50)))
    assert plant.send(path, misdated(rows.take(slice(50, 51)), how)) == [status]
    assert plant.send(path, rows.take(slice(50, 52))) == ["ok", "ok"] and plant.incidents == []


def test_an_incident_that_a_correction_undoes_is_withdrawn(tmp_path, champion):
    plant, rows = Processes(tmp_path, champion), live_rows().take(slice(150))
    plant.send(
        "source", replace(rows, values=rows.values + (np.arange(150)[:, None] > 130) * [0, 0, 1, 0])
    )
    plant.send("source", rows)
    assert [one["state"] for one in plant.told] == [
        "opened",
        "ended",
    ] and "withdrawn" in plant.told[1]["title"]
    assert plant.incidents == []


def test_a_state_is_only_used_by_the_model_that_saved_it(tmp_path, champion, caplog):
    plant, rows = Processes(tmp_path / "plant", champion), live_rows()
    plant.send("source", rows.take(slice(100)))
    plant.monitor.save()
    other = sensorgraph.fit(pl.DataFrame(pump(HISTORY)).drop("oil"), "mahalanobis")
    other.save(tmp_path / "other")
    plant.champion = CachedChampion(2, tmp_path / "other")
    plant.restart()
    for first in (100, 110):
        scores = plant.monitor.take(rows.take(slice(first, first + 10))).answer.scores
    np.testing.assert_allclose(
        scores.score, other.detect(rows.select(other.sensors)).scores.score[110:120]
    )
    assert [record.getMessage() for record in caplog.records] == [
        "pump: There is a new column, 'oil'. The champion does not watch it."
    ]
