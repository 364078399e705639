"""Subscribe to topics of an MQTT broker.

The session outlives the connection, so the broker keeps what comes meanwhile.
"""

import logging
import threading
from itertools import takewhile
from typing import Any
from urllib.parse import urlsplit

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from sensorgraph.core.time import microseconds, now
from sensorgraph.core.types import Json
from sensorgraph.sources.contract import CONNECT_SECONDS, Client, Page, Source
from sensorgraph.sources.payloads import samples_of
from sensorgraph.sources.samples import Samples
from sensorgraph.sources.settings import SourceSettings

log = logging.getLogger("sensorgraph")

KEEP_ALIVE_SECONDS = 30
MOST_WARNINGS = 100


class Mqtt(Source):
    listens = True

    def __init__(self, settings: SourceSettings, client: Client) -> None:
        super().__init__(settings, client)
        self.samples = Samples(client.spool, self.step, microseconds(settings.hold), client.reading)
        self.connection: mqtt.Client | None = None
        self.answered = threading.Event()
        self.failure: Exception | None = None
        self.unread: set[str] = set()  # topics that have been warned of

    def discover(self) -> Json:
        self._connect(lasting=False)
        fixed = [takewhile(lambda level: level not in ("+", "#"), topic.split("/")) for topic in self.settings.topics]
        shared = takewhile(lambda levels: len(set(levels)) == 1, zip(*fixed))
        return {"prefix": "/".join(levels[0] for levels in shared)}

    def fetch(self, after: int | None) -> Page:
        if self.connection is None:
            self._connect(lasting=True)
        if self.failure:
            raise self.failure
        return Page(self.samples.rows(after))

    def close(self) -> None:
        if connection := self.connection:
            self.connection = None
            connection.disconnect()
            connection.loop_stop()

    def _connect(self, lasting: bool) -> None:
        if not self.settings.topics:
            raise self.refusal("give at least one topic, as --topic T or in `source.topics`.")
        name, parts = self.client.name if lasting else "", urlsplit(self.url)
        connection = mqtt.Client(CallbackAPIVersion.VERSION2, name, not lasting, reconnect_on_failure=False)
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

    def _on_connect(self, connection: mqtt.Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            return self._fail(self.refusal(f"it refused ({reason}). Check the user and the secret."))
        try:
            connection.subscribe([(topic, 1) for topic in self.settings.topics])
        except ValueError:
            self._fail(self.refusal("a topic is not valid. `+` stands for one whole level, and `#` for all the rest."))

    def _on_subscribe(self, _connection: Any, _data: Any, _id: int, reasons: list[Any], _properties: Any) -> None:
        for topic, reason in zip(self.settings.topics, reasons):
            if reason.is_failure:
                self._fail(self.refusal(f"it refused the topic {topic!r}. Check the user's rights."))
        self.answered.set()

    def _on_disconnect(self, _connection: Any, _data: Any, _flags: Any, _reason: Any, _properties: Any) -> None:
        self._fail(self.absence("the connection was lost"))

    def _on_message(self, _connection: Any, _data: Any, message: mqtt.MQTTMessage) -> None:
        """Store a message's samples.

        The broker is told that it arrived only once this returns, with the samples on disk.
        """
        topic, prefix = message.topic, self.settings.prefix
        # A lasting session also keeps the topics that were once asked for.
        if not any(mqtt.topic_matches_sub(wanted, topic) for wanted in self.settings.topics) or not message.payload:
            return
        name = "" if topic == prefix else topic.removeprefix(f"{prefix}/")
        try:
            found = samples_of(name, topic.rpartition("/")[2], message.payload, now(), self.client.reading.timezone)
        except (ValueError, RecursionError) as error:
            if topic not in self.unread and len(self.unread) < MOST_WARNINGS:
                self.unread.add(topic)
                log.warning("%s: a message on %r is left out, as %s.", self.url, topic, error)
            return
        try:
            self.samples.add(found)
        except OSError as error:
            self._fail(error)
            raise


SOURCE = Mqtt
