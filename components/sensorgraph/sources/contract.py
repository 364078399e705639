"""The interface of every source."""

import os
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from sensorgraph.core.errors import SensorgraphError, TransientError
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import microseconds
from sensorgraph.core.types import Json
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.settings import SourceSettings

CONNECT_SECONDS, ANSWER_SECONDS = 10, 120
LONGEST_CAUSE = 300


@dataclass(frozen=True)
class Page:
    rows: Readings | None = None  # with times, oldest first
    more: bool = False  # newer rows are waiting, so these are complete


@dataclass(frozen=True)
class Notice:
    """Something that was lost or mended on the way from a source."""

    topic: str
    text: str
    counts: Mapping[str, int]  # of readings or records, by outcome


@dataclass(frozen=True)
class Client:
    """Who is reading a source, and with which settings."""

    name: str  # the same after a restart, and no other asset's
    spool: Path | None  # for values that have arrived and are not yet taken
    reading: ReadSettings  # the asset's

    @property
    def memory(self) -> Path | None:
        """A file for what a source must still know after a restart."""
        return self.spool and self.spool.with_name("source.json")


class Source(ABC):
    """Fetches rows from a live system.

    It connects when it is first asked, and again after `close`.
    """

    listens = False  # whether values come by themselves, so that a first fetch cannot have them yet
    default_step = "1s"

    def __init__(self, settings: SourceSettings, client: Client) -> None:
        assert settings.url is not None
        self.settings, self.client, self.url = settings, client, settings.url
        self.problems: dict[str, str] = {}  # by topic. They last, and stop no row
        self._notices: dict[str, Notice] = {}
        self._notices_lock = threading.Lock()

    @abstractmethod
    def fetch(self, after: int | None, until: int | None = None) -> Page:
        """Fetch the next rows whose time is past `after`, which is that of the last row that was
        taken for good.

        The same rows come again until `after` has passed them. Raises `TransientError` while the
        server is away. Rows after `until` are not needed.
        """

    def late(self) -> Iterator[Readings]:
        """Yield values that came after their rows were taken.

        They are forgotten once the caller comes back.
        """
        return iter(())

    def notice(self, topic: str, text: str, **counts: int) -> None:
        """Keep a sentence for the user, in place of the last on its topic. The counts add up."""
        with self._notices_lock:
            earlier = Counter(self._notices[topic].counts if topic in self._notices else {})
            self._notices[topic] = Notice(topic, f"{self.url}: {text}", earlier + Counter(counts))

    def take_notices(self) -> list[Notice]:
        with self._notices_lock:
            notices, self._notices = self._notices, {}
        return list(notices.values())

    @abstractmethod
    def discover(self) -> Json:
        """Check the source for `init`, and return the settings that keep its sensors' names the
        same for good.
        """

    @abstractmethod
    def close(self) -> None: ...

    @property
    def step(self) -> int:
        return microseconds(self.settings.step or self.default_step)

    @property
    def user(self) -> str | None:
        return unquote(urlsplit(self.url).username or "") or None

    @property
    def secret(self) -> str | None:
        if self.settings.secret and self.settings.secret not in os.environ:
            raise self.refusal(
                f"{self.settings.secret} is not set. Put the source's password or token in it."
            )
        return os.environ[self.settings.secret] if self.settings.secret else None

    def refusal(self, message: str) -> SensorgraphError:
        return SensorgraphError(f"{self.url}: {message}")

    def absence(self, cause: object) -> TransientError:
        return TransientError(
            f"{self.url}: it does not answer ({self.quoted(cause)}). Check the server."
        )

    def quoted(self, cause: object) -> str:
        """Quote a library's or a server's words, without the secret that they may repeat."""
        text = " ".join(str(cause).split()) or type(cause).__name__
        if secret := os.environ.get(self.settings.secret or ""):
            text = text.replace(secret, "***").replace(quote(secret, safe=""), "***")
        return text[:LONGEST_CAUSE]
