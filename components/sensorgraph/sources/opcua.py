"""Read variables of an OPC UA server: their changes as they happen, and what its history has of the time before."""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import cache
from numbers import Real
from typing import Any
from urllib.parse import urlsplit

from asyncua import sync, ua

from sensorgraph.core.names import key
from sensorgraph.core.time import EPOCH, UNITS, microseconds, now, tick_of
from sensorgraph.core.types import Json
from sensorgraph.reading.sheet import check_size
from sensorgraph.sources.contract import CONNECT_SECONDS, Client, Page, Source
from sensorgraph.sources.samples import Sample, Samples
from sensorgraph.sources.settings import SourceSettings

SINCE = "90d"
PAGE = 6 * UNITS["h"]  # of history
PUBLISH_MILLISECONDS, QUEUED_CHANGES = 500, 1000
DEEPEST = 8  # folders below a node that was asked for
NO_HISTORY = re.compile(r"History|NotImplemented|NotSupported|ServiceUnsupported|NotReadable|NoData")
AWAY = re.compile(r"Session|SecureChannel|Connection|Timeout|Shutdown|Halted|Communication|TooMany|NotConnected")


@cache
def _loop() -> sync.ThreadLoop:
    """Start the event loop that all assets share. It must not keep the process from ending."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs the failures that it also raises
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
        self.names: dict[Any, str] = {}  # by node id
        self.read_to = self.subscribed_at = 0  # the history between these is still to be read

    def discover(self) -> Json:
        with self._asking():
            self._connect()
            paths = {
                node.nodeid: (path, self._lasting_id(node))
                for name, given in self.settings.nodes.items()
                for node, path in _variables(self._node(given), [] if name == given else [name])
            }
        if not paths:
            raise self.refusal("no variable was found. Give variables, or folders of them, as --node 'ns=2;s=Line1'.")
        check_size(len(paths))
        for levels in range(1, DEEPEST + 2):  # as much of the path as tells them apart
            names = {"/".join(path[-levels:]): node for path, node in paths.values()}
            if len(Counter(map(key, names))) == len(paths):
                return {"nodes": names}
        return {"nodes": {f"{'/'.join(path)} {node}": node for path, node in paths.values()}}

    def fetch(self, after: int | None) -> Page:
        with self._asking():
            if self.server is None:
                self._subscribe(after)
            self.server.get_node(ua.ObjectIds.Server_ServerStatus_State).read_value()  # a dead link is only silent
            while self.read_to < self.subscribed_at:
                self._read_history()
                if self.read_to < self.subscribed_at and (rows := self.samples.rows(after, self.read_to)) is not None:
                    return Page(rows, more=True)
        return Page(self.samples.rows(after))

    def close(self) -> None:
        server, self.server = self.server, None
        if server is not None:
            with suppress(Exception):  # it is gone already
                server.disconnect()

    def datachange_notification(self, node: Any, _value: Any, change: Any) -> None:
        """Store a changed value. The client library calls this."""
        self.samples.add([self._sample(node.nodeid, change.monitored_item.Value)])

    def _connect(self) -> None:
        parts = urlsplit(self.url)
        address = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        self.server = sync.Client(address, CONNECT_SECONDS, tloop=_loop())
        if self.user:
            self.server.set_user(self.user)
            self.server.set_password(self.secret or "")
        if self.settings.security:
            try:
                self.server.set_security_string(self.settings.security)
            except (FileNotFoundError, AttributeError, ValueError) as error:
                raise self.refusal(f"`source.security` cannot be used ({self.quoted(error)}). Mend it.") from None
        self.server.connect()

    def _subscribe(self, after: int | None) -> None:
        if not self.settings.nodes:
            raise self.refusal("give at least one node, as --node N or in `source.nodes`.")
        self._connect()
        nodes = [self._node(given) for given in self.settings.nodes.values()]
        self.names = {node.nodeid: name for node, name in zip(nodes, self.settings.nodes)}
        subscription = self.server.create_subscription(PUBLISH_MILLISECONDS, self)
        handles = subscription.subscribe_data_change(nodes, queuesize=QUEUED_CHANGES)
        # One variable that has gone must not stop the others. It shows as a dead sensor.
        gone = [node for node, handle in zip(nodes, handles) if isinstance(handle, ua.StatusCode)]
        if len(gone) == len(nodes):
            raise self.refusal("it has none of `source.nodes`. Check their ids.")
        self.samples.add(Sample(now(), self.names.pop(node.nodeid), None) for node in gone)
        self.subscribed_at = now()
        self.read_to = self.subscribed_at - microseconds(self.settings.since or SINCE) if after is None else after
        self.read_to = max(self.read_to, self._first_in_history() - 1)

    def _first_in_history(self) -> int:
        """Find the first time in the server's history, so that empty months are not paged through."""
        firsts = (self._history(node, self.read_to, self.subscribed_at, 1) for node in self.names)
        return min((samples[0].time for samples in firsts if samples), default=self.subscribed_at + 1)

    def _read_history(self) -> None:
        end = min(-(-(self.read_to + PAGE) // self.step) * self.step, self.subscribed_at)
        for node in self.names:
            self.samples.add(self._history(node, self.read_to, end), durable=False)
        self.read_to = end

    def _history(self, node: Any, start: int, end: int, most: int = 0) -> list[Sample]:
        span = ((EPOCH + timedelta(microseconds=tick)).replace(tzinfo=UTC) for tick in (start, end))
        try:
            values = self.server.get_node(node).read_raw_history(*span, most, return_bounds=False)
        except ua.UaStatusCodeError as error:
            if not NO_HISTORY.search(type(error).__name__):
                raise
            return []
        return [self._sample(node, value) for value in values]

    def _sample(self, node: Any, reading: Any) -> Sample:
        when: datetime | None = reading.SourceTimestamp or reading.ServerTimestamp
        value = reading.Value.Value if reading.Value is not None and reading.StatusCode.is_good() else None
        plain = float(value) if isinstance(value, Real) else value if isinstance(value, str) else None
        return Sample(tick_of(when.isoformat()) if when else now(), self.names[node], plain)

    def _node(self, given: str) -> Any:
        """Look a node up by its id.

        A namespace's number may change when the server restarts, so its URI is taken too.
        """
        try:
            if named := re.fullmatch(r"nsu=([^;]+);(.+)", given):
                return self.server.get_node(f"ns={self.server.get_namespace_index(named[1])};{named[2]}")
            return self.server.get_node(given)
        except (ValueError, ua.UaStringParsingError):
            raise self.refusal(f"it has no node {given!r}. Write one like 'ns=2;s=Pump.Speed' or 'ns=2;i=7'.") from None

    def _lasting_id(self, node: Any) -> str:
        plain, index = node.nodeid.to_string(), node.nodeid.NamespaceIndex
        return f"nsu={self.server.get_namespace_array()[index]};{plain.partition(';')[2]}" if index else plain

    @contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except ua.UaStatusCodeError as error:
            if AWAY.search(cause := type(error).__name__):
                raise self.absence(cause) from None
            raise self.refusal(f"it refused ({cause}). Check the nodes, the user and `source.security`.") from None
        except (OSError, ua.UaError) as error:
            raise self.absence(error) from None


def _variables(node: Any, path: list[str], depth: int = 0) -> Iterator[tuple[Any, list[str]]]:
    """Yield the node, or the single values below it."""
    path = path or [node.read_browse_name().Name]
    if node.read_node_class() == ua.NodeClass.Variable:
        reading = node.read_data_value(raise_on_bad_status=False).Value
        if not depth or reading is None or isinstance(reading.Value, Real | str | None):
            yield node, path
    elif depth < DEEPEST:
        for child in node.get_children(nodeclassmask=ua.NodeClass.Object | ua.NodeClass.Variable):
            if child.nodeid.NamespaceIndex:  # the standard's own namespace holds the server's diagnostics
                yield from _variables(child, [*path, child.read_browse_name().Name], depth + 1)


SOURCE = OpcUa
