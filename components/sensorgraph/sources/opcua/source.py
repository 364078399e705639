"""Read variables of an OPC UA server: their changes as they happen, and what its history has of the
time before.
"""

import logging
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from typing import Any
from urllib.parse import urlsplit

from asyncua import sync, ua

from sensorgraph.core.errors import listed
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import UNITS, microseconds, now, tick_of
from sensorgraph.core.types import Json
from sensorgraph.reading.sheet import check_size
from sensorgraph.sources.contract import CONNECT_SECONDS, Client, Page, Source
from sensorgraph.sources.opcua.history import History
from sensorgraph.sources.opcua.nodes import (
    DEEPEST,
    FIELD,
    application_uri,
    split_field,
    value_of,
    variables,
)
from sensorgraph.sources.samples import Sample, Samples
from sensorgraph.sources.settings import SourceSettings

SINCE = "90d"
PAGE = 6 * UNITS["h"]  # of history
PUBLISH_MILLISECONDS, QUEUED_CHANGES = 500, 1000
RETRY_SECONDS = 60  # for nodes that the server does not have
NO_HISTORY = re.compile(
    r"History|NotImplemented|^BadNotSupported|ServiceUnsupported|NotReadable|NoData"
)
AWAY = re.compile(
    r"Session|SecureChannel|Connection|Timeout|Shutdown|Halted|Communication|TooMany|NotConnected"
)


@cache
def _loop() -> sync.ThreadLoop:
    """Start the event loop that all assets share. It must not keep the process from ending."""
    # it logs the failures that it also raises
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    loop = sync.ThreadLoop()
    loop.daemon = True
    loop.start()
    return loop


class OpcUa(Source):
    listens = True

    def __init__(self, settings: SourceSettings, client: Client) -> None:
        super().__init__(settings, client)
        self.samples = Samples(client.spool, self.step, None, client.reading)
        self.server: Any = None
        self.subscription: Any = None
        self.history = History(None)
        self.sensors: dict[Any, list[tuple[str, str]]] = {}  # by node id, each name with its field
        self.absent: dict[str, str] = {}  # as in `source.nodes`
        self.heard: set[Any] = set()  # the nodes that have sent their first value
        self.read_to = self.subscribed_at = 0  # the history between these is still to be read
        self.retried = 0.0

    def discover(self) -> Json:
        with self._asking():
            self._connect()
            self._learn_structures()
            paths = {
                (node.nodeid, field): (
                    path,
                    f"{field}{FIELD}" * bool(field) + self._lasting_id(node),
                )
                for name, given in self.settings.nodes.items()
                for node, field, path in variables(
                    self._node(given), [] if name == given else [name]
                )
            }
        if not paths:
            raise self.refusal(
                "no variable was found. Give variables, or folders of them, as --node "
                "'ns=2;s=Line1'."
            )
        check_size(len(paths))
        for levels in range(1, DEEPEST + 2):  # as much of the path as tells them apart
            names = {"/".join(path[-levels:]): node for path, node in paths.values()}
            if len(Counter(map(key, names))) == len(paths):
                return {"nodes": names}
        return {"nodes": {f"{'/'.join(path)} {node}": node for path, node in paths.values()}}

    def fetch(self, after: int | None, until: int | None = None) -> Page:
        with self._asking():
            if self.server is None:
                self._subscribe(after)
            # a dead link is only silent
            self.server.get_node(ua.ObjectIds.Server_ServerStatus_State).read_value()
            if self.absent and time.monotonic() - self.retried > RETRY_SECONDS:
                self._watch(self.absent)
            while self.read_to < self.subscribed_at:
                self._read_history()
                if (
                    self.read_to < self.subscribed_at
                    and (rows := self.samples.rows(after, self.read_to)) is not None
                ):
                    return Page(rows, more=True)
        return Page(self.samples.rows(after))

    def late(self) -> Iterator[Readings]:
        return self.samples.late()

    def close(self) -> None:
        server, self.server = self.server, None
        if server is not None:
            with suppress(Exception):  # it is gone already
                server.disconnect()

    def datachange_notification(self, node: Any, _value: Any, change: Any) -> None:
        """Store a changed value. The client library calls this."""
        samples = self._samples(node.nodeid, change.monitored_item.Value)
        # the first is the value as it stands, however long ago it changed
        if node.nodeid not in self.heard:
            self.heard.add(node.nodeid)
            samples = [
                one._replace(is_news=one.time >= self.subscribed_at - self.step) for one in samples
            ]
        self.samples.add(samples)

    def _connect(self) -> None:
        parts = urlsplit(self.url)
        address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        # The watchdog's interval is also how long the library waits for the server's answer.
        self.server = sync.Client(
            address, CONNECT_SECONDS, _loop(), watchdog_intervall=CONNECT_SECONDS
        )
        if self.user:
            self.server.set_user(self.user)
            self.server.set_password(self.secret or "")
        if self.settings.security:
            try:
                self.server.application_uri = (
                    application_uri(self.settings.security.split(",")[2]) or "urn:sensorgraph"
                )
                self.server.set_security_string(self.settings.security)
            except (FileNotFoundError, AttributeError, ValueError, IndexError) as error:
                raise self.refusal(
                    f"`source.security` cannot be used ({self.quoted(error)}). Mend it."
                ) from None
        self.server.connect()

    def _subscribe(self, after: int | None) -> None:
        if not self.settings.nodes:
            raise self.refusal("give at least one node, as --node N or in `source.nodes`.")
        self._connect()
        if any(split_field(given)[1] for given in self.settings.nodes.values()):
            self._learn_structures()
        self.sensors, self.heard, self.subscribed_at = {}, set(), now()
        self.subscription = self.server.create_subscription(PUBLISH_MILLISECONDS, self)
        self._watch(self.settings.nodes)
        if not self.sensors:
            raise self.refusal("it has none of `source.nodes`. Check their ids.")
        self.subscribed_at, self.history = now(), History(self.server)
        self.read_to = (
            self.subscribed_at - microseconds(self.settings.since or SINCE)
            if after is None
            else after
        )
        self.read_to = max(self.read_to, self._first_in_history() - 1)
        for node in list(self.sensors) if self.read_to < self.subscribed_at else ():
            standing = self._from_history(node, self.history.last_before, self.read_to)
            self.samples.add((one._replace(is_news=False) for one in standing), durable=False)

    def _watch(self, nodes: dict[str, str]) -> None:
        """Subscribe to some nodes.

        One that has gone must not stop the others, and is tried again.
        """
        wanted: dict[Any, list[tuple[str, str]]] = {}
        for name, given in nodes.items():
            node, field = split_field(given)
            with suppress(LookupError):
                wanted.setdefault(self._node(node, may_lack_namespace=True).nodeid, []).append(
                    (name, field)
                )
        self.sensors |= wanted
        asked = [self.server.get_node(node) for node in wanted]
        for node, handle in zip(
            wanted,
            self.subscription.subscribe_data_change(asked, queuesize=QUEUED_CHANGES)
            if asked
            else (),
        ):
            if isinstance(handle, ua.StatusCode):
                del self.sensors[node]
        watched = {name for sensors in self.sensors.values() for name, _ in sensors}
        self.absent = {name: given for name, given in nodes.items() if name not in watched}
        self.retried = time.monotonic()
        self.samples.add(Sample(now(), name, None, is_news=False) for name in self.absent)
        self.problems.pop("absent", None)
        if self.absent:
            self.problems["absent"] = (
                f"{self.url}: it has no node for {listed(self.absent)}. Check `source.nodes`."
            )

    def _learn_structures(self) -> None:
        """Have the library decode the server's structures. An old server cannot describe them."""
        with suppress(Exception):
            self.server.load_data_type_definitions()

    def _first_in_history(self) -> int:
        """Find the first time in the server's history, so that empty months are not paged
        through.
        """
        span = self.read_to, self.subscribed_at
        firsts = (
            self._from_history(node, self.history.read, *span, 1) for node in list(self.sensors)
        )
        return min(
            (samples[0].time for samples in firsts if samples), default=self.subscribed_at + 1
        )

    def _read_history(self) -> None:
        end = min(-(-(self.read_to + PAGE) // self.step) * self.step, self.subscribed_at)
        for node in list(self.sensors):
            samples = self._from_history(node, self.history.read, self.read_to, end)
            self.samples.add((one for one in samples if one.time > self.read_to), durable=False)
        self.read_to = end

    def _from_history(
        self, node: Any, read: Callable[..., list[Any]], *arguments: int
    ) -> list[Sample]:
        """Read some of a node's history.

        One that has none, or denies it, must not stop the others.
        """
        try:
            return [
                sample
                for reading in read(node, *arguments)
                for sample in self._samples(node, reading)
            ]
        except ua.UaStatusCodeError as error:
            if AWAY.search(cause := type(error).__name__):
                raise
            if not NO_HISTORY.search(cause):
                names = listed(name for name, _ in self.sensors[node])
                self.notice(
                    "history",
                    f"it refused the history of {names} ({cause}). Check the user's rights.",
                )
            return []

    def _samples(self, node: Any, reading: Any) -> list[Sample]:
        when: datetime | None = reading.SourceTimestamp or reading.ServerTimestamp
        tick = tick_of(when.isoformat()) if when else now()
        value = (
            reading.Value.Value
            if reading.Value is not None and reading.StatusCode.is_good()
            else None
        )
        return [
            Sample(tick, name, value_of(value, field)) for name, field in self.sensors.get(node, ())
        ]

    def _node(self, given: str, may_lack_namespace: bool = False) -> Any:
        """Look a node up by its id.

        A namespace's number may change when the server restarts, so its URI is taken too.
        """
        try:
            if named := re.fullmatch(r"nsu=([^;]+);(.+)", given):
                if may_lack_namespace and named[1] not in self.server.get_namespace_array():
                    raise LookupError(named[1])
                return self.server.get_node(
                    f"ns={self.server.get_namespace_index(named[1])};{named[2]}"
                )
            return self.server.get_node(given)
        except (ValueError, ua.UaStringParsingError):
            raise self.refusal(
                f"it has no node {given!r}. Write one like 'ns=2;s=Pump.Speed' or 'ns=2;i=7'."
            ) from None

    def _lasting_id(self, node: Any) -> str:
        plain, index = node.nodeid.to_string(), node.nodeid.NamespaceIndex
        return (
            f"nsu={self.server.get_namespace_array()[index]};{plain.partition(';')[2]}"
            if index
            else plain
        )

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except ua.UaStatusCodeError as error:
            if AWAY.search(cause := type(error).__name__):
                raise self.absence(cause) from None
            raise self.refusal(
                f"it refused ({cause}). Check the nodes, the user and `source.security`."
            ) from None
        except (OSError, ua.UaError) as error:
            raise self.absence(error) from None


SOURCE = OpcUa
