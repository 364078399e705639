"""Against a real Prometheus, whose history is written before it starts."""

import time

import numpy as np
import pytest

from sensorgraph.core.errors import TransientError
from sensorgraph.core.readings import concatenate
from sensorgraph.core.time import SECOND
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.feed import Feed
from sensorgraph.sources.settings import SourceSettings
from tests.servers import Prometheus
from tests.workspaces import free_port

pytestmark = pytest.mark.slow

START = (int(time.time()) // 7200 - 2) * 7200
MINUTES = {
    ("load", "old"): (0, 20),
    ("load", "new"): (20, 100),
    ("twice", "a"): (0, 100),
    ("twice", "b"): (30, 100),
}


def filled(server):
    server.backfill(
        f'{name}{{pod="{pod}"}} {number} {START + 60 * minute}'
        for number, ((name, pod), span) in enumerate(MINUTES.items())
        for minute in range(*span)
    )
    return server


@pytest.fixture(scope="module")
def server():
    with filled(Prometheus(flags=["--query.timeout=300ms"])) as server:
        yield server


def feed_of(server, step="1min", **queries):
    settings = SourceSettings(url=f"prometheus+{server.url}", queries=queries, step=step)
    return Feed(open_source(settings, Client("", None, ReadSettings())), (START - 1) * SECOND)


def minutes(feed, first, last):
    return concatenate(
        list(feed.again((START + 60 * first - 1) * SECOND, (START + 60 * last) * SECOND))
    )


def test_a_new_pod_takes_over_however_the_rows_are_paged(server):
    feed = feed_of(server, load="load")
    at_once = minutes(feed, 15, 30)
    in_turn = concatenate([minutes(feed, minute, minute) for minute in range(15, 31)])
    assert at_once.values.ravel().tolist() == in_turn.values.ravel().tolist() == [0] * 5 + [1] * 11
    assert not feed.problems and not feed.source.take_notices()


def test_two_series_that_stay_make_their_sensor_missing_and_stop_no_other(server):
    feed = feed_of(server, load="load", twice="twice")
    rows = minutes(feed, 25, 60)
    assert (rows.values[:, 0] == 1).all() and np.isnan(rows.values[20:, 1]).all()
    assert "several series for the sensor 'twice'" in feed.problems[0]


def test_a_query_that_times_out_is_asked_in_smaller_pages(server):
    feed = feed_of(
        server, "1s", slow="sum(quantile_over_time(0.5, (load * timestamp(load))[30m:300ms]))"
    )
    assert len(minutes(feed, 40, 70)) == 1801 and feed.source.points < 1801


def test_a_partial_answer_is_not_taken():
    away = [{"url": f"http://127.0.0.1:{free_port()}/read", "read_recent": True}]
    with (
        filled(Prometheus(remote_read=away)) as server,
        pytest.raises(TransientError, match="partial"),
    ):
        list(feed_of(server, load="sum(load)").take())
