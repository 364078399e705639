"""Fetch promQL expressions through `query_range`, which Thanos, Mimir and VictoriaMetrics answer too."""

from collections.abc import Iterator
from functools import cached_property
from urllib.parse import urlsplit

import httpx
import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import SECOND, microseconds, now
from sensorgraph.core.types import Array, Json
from sensorgraph.reading.sheet import check_size
from sensorgraph.sources.contract import ANSWER_SECONDS, CONNECT_SECONDS, Page, Source

PAGE_POINTS = 10_000  # the server allows 11,000 for each series
LEAST_PAGE_POINTS = 100
SINCE = "90d"
STEPS = ["1min", "30s", "15s", "5s", "1s"]
ENOUGH_ROWS = 5_000  # a first fetch that would give fewer takes a finer step


class TooManySamples(SensorgraphError):
    pass


class Prometheus(Source):
    default_step = "1min"
    points = PAGE_POINTS

    @cached_property
    def http(self) -> httpx.Client:
        """The HTTP client. With a user the secret is a password, and without one a bearer token."""
        parts, user, secret = urlsplit(self.url.partition("+")[2]), self.user, self.secret
        return httpx.Client(
            base_url=parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(),
            auth=(user, secret or "") if user else None,
            headers={"Authorization": f"Bearer {secret}"} if secret and not user else {},
            timeout=httpx.Timeout(ANSWER_SECONDS, connect=CONNECT_SECONDS),
        )

    def discover(self) -> Json:
        span, end = microseconds(self.settings.since or SINCE), now()
        step = self.settings.step or next((s for s in STEPS if span // microseconds(s) >= ENOUGH_ROWS), STEPS[-1])
        coarse, labels = max(span // 1000 // SECOND, 1) * SECOND, {}
        for name in self.settings.queries:
            series = [found["metric"] for found in self._ask(name, end - 1000 * coarse, end, coarse)]
            if not series:
                raise self.refusal(f"the query {name!r} gives no series. Try it in Prometheus, or raise --since.")
            every_label = sorted({label for one in series for label in one})
            labels[name] = [label for label in every_label if len({one.get(label) for one in series}) > 1]
        return {"step": step, "labels": {name: telling for name, telling in labels.items() if telling}}

    def fetch(self, after: int | None) -> Page:
        if not self.settings.queries:
            raise self.refusal("give at least one query, as --query NAME=EXPR or in `source.queries`.")
        step, present = self.step, now()
        after = present - microseconds(self.settings.since or SINCE) if after is None else after
        start, last = (after // step + 1) * step, present // step * step
        while start <= last:
            end = min(start + (self.points - 1) * step, last)
            try:
                rows = self._rows(start, end, step)
            except TooManySamples:
                if self.points < 2 * LEAST_PAGE_POINTS:
                    raise
                self.points //= 2
                continue
            if rows is not None:
                return Page(rows, more=end < last - microseconds(self.settings.wait))
            start = end + step
        return Page()

    def close(self) -> None:
        if http := self.__dict__.pop("http", None):
            http.close()

    def _rows(self, start: int, end: int, step: int) -> Readings | None:
        time = np.arange(start, end + 1, step)
        names: dict[str, str] = {}
        columns: dict[str, Array] = {}
        for query, sensor, points in self._series(start, end, step):
            names.setdefault(key(sensor), sensor)
            column = columns.setdefault(key(sensor), np.full(len(time), np.nan))
            check_size(len(columns))
            seconds, values = np.array(points, float).T
            rows = np.round((seconds * SECOND - start) / step).astype(int)
            if not np.isnan(column[rows]).all():
                raise self.refusal(
                    f"the query {query!r} gives several series for the sensor {sensor!r}. Aggregate them, or add "
                    "the label that tells them apart to `source.labels`."
                )
            column[rows] = np.where(np.isfinite(values), values, np.nan)
        if not columns:
            return None
        table = Readings(tuple(names.values()), np.column_stack(list(columns.values())), time, utc=True)
        heard = np.flatnonzero(~np.isnan(table.values).all(1))
        return table.take(heard) if len(heard) else None

    def _series(self, start: int, end: int, step: int) -> Iterator[tuple[str, str, list[list[object]]]]:
        for name in self.settings.queries:
            for series in self._ask(name, start, end, step):
                own = series["metric"]
                tags = ",".join(f"{tag}={own[tag]}" for tag in self.settings.labels.get(name, ()) if tag in own)
                if "values" not in series:
                    raise self.refusal(f"the query {name!r} gives histograms. Use histogram_quantile() or the like.")
                yield name, f"{name}{{{tags}}}" if tags else name, series["values"]

    def _ask(self, name: str, start: int, end: int, step: int) -> list[Json]:
        span = {"start": start / SECOND, "end": end / SECOND, "step": step / SECOND}
        try:
            answer = self.http.post("api/v1/query_range", data={"query": self.settings.queries[name], **span})
        except (httpx.InvalidURL, httpx.LocalProtocolError):
            raise self.refusal("the URL or the secret cannot be sent. Write prometheus+http://HOST:PORT.") from None
        except httpx.HTTPError as error:
            raise self.absence(error) from None
        if answer.status_code >= 500 or answer.status_code == 429:
            raise self.absence(f"status {answer.status_code}")
        try:
            content = answer.json()
            if content["status"] == "success":
                return list(content["data"]["result"])
            cause = self.quoted(content["error"])
        except (ValueError, KeyError, TypeError):
            status = answer.status_code
            raise self.refusal(f"it answered {status}, and not as Prometheus. Check the URL and the secret.") from None
        refusal = self.refusal(f"the query {name!r} was refused ({cause}). Mend it.")
        raise TooManySamples(str(refusal)) if "too many samples" in cause else refusal


SOURCE = Prometheus
