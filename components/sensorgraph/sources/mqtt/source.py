"""Subscribe to topics of an MQTT broker.

The session outlives the connection, so the broker keeps what comes meanwhile.
"""

import re
import threading
from collections.abc import Iterator
from itertools import takewhile
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from sensorgraph.core.errors import storable
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import HOUR, SECOND, iso, microseconds, now
from sensorgraph.core.types import Json
from sensorgraph.reading.wrong_dates import FURTHEST_ZONE
from sensorgraph.sources.contract import CONNECT_SECONDS, Client, Page, Source
from sensorgraph.sources.mqtt.backlog import Backlog
from sensorgraph.sources.mqtt.payloads import samples_of
from sensorgraph.sources.samples import Sample, Samples
from sensorgraph.sources.settings import SourceSettings

KEEP_ALIVE_SECONDS = 30
UNDATED = -1  # as a sample's time
LEAST_AHEAD = 2 * SECOND  # by which a device's clock may be fast
# in front of a topic that several clients take in turn
SHARED = re.compile(r"^\$(share/[^/]+|queue)/")


class Mqtt(Source):
    listens = True

    def __init__(self, settings: SourceSettings, client: Client) -> None:
        super().__init__(settings, client)
        self.samples = Samples(client.spool, self.step, microseconds(settings.hold), client.reading)
        self.connection: mqtt.Client | None = None
        self.answered = threading.Event()
        self.failure: Exception | None = None
        self.topics = [SHARED.sub("", topic) for topic in settings.topics]  # as messages name them
        self.backlog: Backlog | None = None

    def discover(self) -> Json:
        self._connect(lasting=False)
        fixed = [
            takewhile(lambda level: level not in ("+", "#"), topic.split("/"))
            for topic in self.topics
        ]
        shared = takewhile(lambda levels: len(set(levels)) == 1, zip(*fixed))
        return {"prefix": "/".join(levels[0] for levels in shared)}

    def fetch(self, after: int | None, until: int | None = None) -> Page:
        if self.connection is None:
            self._connect(lasting=True)
        if self.failure:
            raise self.failure
        return Page(self.samples.rows(after))

    def late(self) -> Iterator[Readings]:
        return self.samples.late()

    def close(self) -> None:
        if connection := self.connection:
            self.connection = None
            connection.disconnect()
            connection.loop_stop()

    def _connect(self, lasting: bool) -> None:
        if not self.settings.topics:
            raise self.refusal("give at least one topic, as --topic T or in `source.topics`.")
        name, parts = self.client.name if lasting else "", urlsplit(self.url)
        connection = mqtt.Client(
            CallbackAPIVersion.VERSION2, name, not lasting, reconnect_on_failure=False
        )
        connection.connect_timeout = CONNECT_SECONDS
        connection.on_connect, connection.on_subscribe = self._on_connect, self._on_subscribe
        connection.on_message, connection.on_disconnect = self._on_message, self._on_disconnect
        if self.user:
            connection.username_pw_set(self.user, self.secret)
        if parts.scheme == "mqtts":
            connection.tls_set()
        self.failure = None
        self.answered.clear()
        try:
            port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
            connection.connect(parts.hostname or "", port, KEEP_ALIVE_SECONDS)
        except OSError as error:
            raise self.absence(error) from None
        except ValueError:
            raise self.refusal("write it as mqtt://HOST:PORT.") from None
        self.connection = connection
        connection.loop_start()
        if not self.answered.wait(CONNECT_SECONDS):
            raise self.absence("it timed out")
        if self.failure:
            raise self.failure

    def _fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        self.answered.set()

    def _on_connect(
        self, connection: mqtt.Client, _data: Any, flags: Any, reason: Any, _properties: Any
    ) -> None:
        if reason.is_failure:
            return self._fail(
                self.refusal(f"it refused ({reason}). Check the user and the secret.")
            )
        self.backlog = Backlog(
            flags.session_present, self.samples.newest, self.step, self.samples.hold or 0
        )
        if self.client.spool and self.client.spool.exists() and not flags.session_present:
            self.notice(
                "gap", "the broker has not kept the session, so what was sent meanwhile is lost."
            )
        try:
            connection.subscribe([(topic, 1) for topic in self.settings.topics])
        except ValueError:
            self._fail(
                self.refusal(
                    "a topic is not valid. `+` stands for one whole level, and `#` for all the "
                    "rest."
                )
            )

    def _on_subscribe(
        self, _connection: Any, _data: Any, _id: int, reasons: list[Any], _properties: Any
    ) -> None:
        for topic, reason in zip(self.settings.topics, reasons):
            if reason.is_failure:
                self._fail(
                    self.refusal(f"it refused the topic {topic!r}. Check the user's rights.")
                )
        self.answered.set()

    def _on_disconnect(
        self, _connection: Any, _data: Any, _flags: Any, _reason: Any, _properties: Any
    ) -> None:
        self._fail(self.absence("the connection was lost"))

    def _on_message(self, _connection: Any, _data: Any, message: mqtt.MQTTMessage) -> None:
        """Store a message's samples.

        The broker is told that it arrived only once this returns, with the samples on disk.
        """
        topic, prefix = message.topic, self.settings.prefix
        # A lasting session also keeps the topics that were once asked for.
        if (
            not any(mqtt.topic_matches_sub(wanted, topic) for wanted in self.topics)
            or not message.payload
        ):
            return
        assert self.backlog is not None
        name = "" if topic == prefix else topic.removeprefix(f"{prefix}/")
        last_level = topic.rpartition("/")[2]
        was_queued = self.backlog.holds(may_be_queued=bool(message.qos) and not message.retain)
        try:
            found = samples_of(
                name, last_level, message.payload, UNDATED, self.client.reading.timezone
            )
            found = self._dated(found, topic, message.retain, was_queued)
        except (ValueError, RecursionError) as error:
            found = []
            self.notice(
                "unreadable",
                storable(f"a message on {topic!r} is left out, as {error}."),
                refused=1,
            )
        if gap := self.backlog.gap_before([one.time for one in found if one.is_news], was_queued):
            self.notice("gap", gap)
        try:
            self.samples.add(found)
        except OSError as error:
            self._fail(error)
            raise

    def _dated(
        self, samples: list[Sample], topic: str, is_retained: bool, was_queued: bool
    ) -> list[Sample]:
        """Give a message's samples their true times, and leave out those that have none."""
        arrived, dated = now(), [one for one in samples if one.time != UNDATED]
        if is_retained:  # it may be months old
            return [one._replace(is_news=False) for one in dated if one.time <= arrived]
        ahead = max((one.time for one in dated), default=arrived) - arrived
        if ahead > FURTHEST_ZONE + HOUR:
            raise ValueError(f"it is dated {iso(arrived + ahead, True)}")
        # its rows would be taken before the others came
        if ahead > max(microseconds(self.settings.wait), LEAST_AHEAD):
            self.notice(
                "clock",
                f"the clock of {topic!r} is fast, so its times are moved back to their arrival.",
            )
            dated = [one._replace(time=one.time - ahead) for one in dated]
        undated = [one._replace(time=arrived) for one in samples if one.time == UNDATED]
        if undated and was_queued:
            cause = "it has no time, and was queued while the monitor was away"
            self.notice("undated", f"a message on {topic!r} is left out, as {cause}.", dropped=1)
            return dated
        return dated + undated


SOURCE = Mqtt
