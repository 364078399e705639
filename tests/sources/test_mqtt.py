"""Against Mosquitto, with its default limits."""

import json
import shutil
import time
from collections import Counter

import numpy as np
import pytest
from paho.mqtt import publish

from sensorgraph.core.time import SECOND, now
from sensorgraph.migrations.workspace_state import keep_broker_session
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.catalogue import open_source
from sensorgraph.sources.contract import Client
from sensorgraph.sources.settings import SourceSettings
from sensorgraph.workspace.identity import ensure_identity, identity_of, identity_of_copy
from tests.servers import Mosquitto
from tests.workspaces import wait_for

pytestmark = pytest.mark.slow


class Site:
    def __init__(self, broker, folder):
        self.broker, self.folder, self.sources = broker, folder, []

    def connect(self, topic="site/#"):
        url = f"mqtt://127.0.0.1:{self.broker.port}"
        settings = SourceSettings(url=url, topics=[topic], prefix="site", step="1s")
        self.sources.append(
            source := open_source(settings, Client("test", self.folder / "spool", ReadSettings()))
        )
        source.fetch(None)
        return source

    def send(self, *messages, retain=False):
        published = [(f"site/{name}", json.dumps(payload), 1, retain) for name, payload in messages]
        publish.multiple(published, "127.0.0.1", self.broker.port)


@pytest.fixture
def site(tmp_path):
    with Mosquitto() as broker:
        yield (site := Site(broker, tmp_path))
        for source in site.sources:
            source.close()


def at(seconds_ago, value=1):
    return {"ts": time.time() - seconds_ago, "value": value}


def rows_with(source, sensor):
    return wait_for(
        lambda: (rows := source.fetch(None).rows) and sensor in rows.sensors and rows, 10, 0.02
    )


def told(source):
    notices = source.take_notices()
    return " ".join(one.text for one in notices), sum((one.counts for one in notices), Counter())


def test_a_retained_value_makes_no_row_and_stands_only_if_it_is_fresh(site):
    site.send(("undated", 1), ("old", at(30 * 86400)), ("fresh", at(60, 7)), retain=True)
    source = site.connect()
    site.send(("live", 2))
    rows = rows_with(source, "live").select(["undated", "old", "fresh", "live"])
    np.testing.assert_array_equal(rows.values, [[np.nan, np.nan, 7, 2]])


def test_a_device_whose_clock_is_fast_blanks_no_other(site):
    source = site.connect()
    site.send(
        ("fast", at(-8 * 60)),
        ("absurd", {"time": "2099-01-01T00:00:00Z", "value": 1}),
        ("true", at(0)),
    )
    rows = rows_with(source, "true")
    assert rows.clock[-1] < now() + 2 * SECOND and rows.select(["fast", "true"]).values[
        -1
    ].tolist() == [1, 1]
    text, counts = told(source)
    assert "'site/fast' is fast" in text and "dated 2099" in text and counts == {"refused": 1}


def test_queued_messages_without_a_time_are_counted_and_not_dated_by_their_arrival(site):
    site.connect().close()
    site.send(*[("undated", value) for value in range(50)], ("dated", at(5)))
    source = site.connect()
    assert rows_with(source, "dated").sensors == ("dated",) and told(source)[1] == {"dropped": 50}
    time.sleep(0.8)
    site.send(("undated", 99))
    assert rows_with(source, "undated").select(["undated"]).values[-1] == 99


def test_the_gap_after_a_full_queue_is_told(site):
    site.connect().close()
    site.send(*[("flow", at(1500 - second)) for second in range(1200)])
    source = site.connect()
    wait_for(lambda: len(source.samples.samples) >= 1000, 10, 0.02)
    assert "max_queued_messages" in told(source)[0] and len(source.samples.samples) < 1200


def test_a_gap_after_a_shorter_queue_is_told_and_a_whole_queue_is_not(site):
    source = site.connect()
    for queued, live, is_told in (
        (range(900, 880, -1), 880, False),
        (range(879, 860, -1), 100, True),
    ):
        source.close()
        site.send(*[("flow", at(seconds)) for seconds in queued])
        source = site.connect()
        time.sleep(0.8)
        site.send((f"after {live}", at(live)))
        rows_with(source, f"after {live}")
        assert ("had no messages from" in told(source)[0]) == is_told


def test_a_shared_subscription_gets_its_messages(site):
    source = site.connect("$share/monitors/site/#")
    site.send(("flow", 3))
    assert rows_with(source, "flow").values[-1] == 3


def test_a_copy_of_a_workspace_is_another_client_and_an_upgraded_one_is_the_same(tmp_path):
    ensure_identity(first := tmp_path / "first", is_new=True)
    upgraded = shutil.copytree(first, tmp_path / "upgraded")
    (upgraded / ".sensorgraph/state/plant").mkdir(parents=True)
    (upgraded / ".sensorgraph/state/plant/samples.jsonl").touch()
    keep_broker_session(first)
    name = identity_of_copy(first)
    assert (
        identity_of_copy(first)
        == name
        != identity_of_copy(shutil.copytree(first, tmp_path / "copy"))
    )
    keep_broker_session(upgraded)
    assert identity_of_copy(upgraded) == identity_of(first) != name
