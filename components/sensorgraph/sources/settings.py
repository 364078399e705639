"""Settings for where an asset's rows come from, and how they are waited for."""

import re
from typing import Annotated
from urllib.parse import parse_qsl

from pydantic import Field, field_validator

from sensorgraph.core.settings import Duration, Settings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.sources.urls import without_password

SECRET_KEY = re.compile(r"pass|pwd|secret|token|credential|api.?key|odbc_connect", re.IGNORECASE)
Variable = Annotated[str, Field(pattern=r"^[A-Za-z_]\w*$")]


class SourceSettings(Settings):
    url: str | None = None
    secret: Variable | None = None  # the environment variable that holds the password or token
    since: Duration | None = None  # how far back the first fetch goes
    step: Duration | None = None  # between rows, where the source has no rows of its own
    every: Duration = "10s"
    wait: Duration = "10s"  # for late rows
    # how far back it looks for rows that came later still, or were corrected
    recheck: Duration = "1d"
    silent_after: Duration | None = None
    collect: Duration | None = None  # the history that the first training waits for

    # SQL
    table: str | None = None
    where: dict[str, bool | int | str] = {}
    read: ReadSettings = ReadSettings()
    # Prometheus
    queries: dict[str, str] = {}
    labels: dict[str, list[str]] = {}  # for each query, those that tell its series apart
    # MQTT
    topics: list[str] = []
    prefix: str = ""  # of the topics, left out of the sensors' names
    hold: Duration = "5min"
    # OPC UA
    nodes: dict[str, str] = {}
    security: str | None = None

    @field_validator("url")
    @classmethod
    def _holds_no_secret(cls, url: str | None) -> str | None:
        """Refuse a URL with a secret, as params.yaml goes to git and to MLflow."""
        if url is None:
            return None
        _, separator, rest = url.partition("://")
        if not separator:
            raise ValueError(
                "write it as a SQLAlchemy URL, prometheus+http://HOST, mqtt://HOST or "
                "opc.tcp://HOST"
            )
        query = parse_qsl(rest.partition("?")[2])
        if without_password(url)[1] is not None or any(
            SECRET_KEY.search(name) for name, _ in query
        ):
            raise ValueError(
                "it holds a secret. Take that out, and name its environment variable in "
                "`source.secret`"
            )
        return url
