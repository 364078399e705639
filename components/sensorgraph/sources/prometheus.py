"""Fetch promQL expressions through `query_range`, which Thanos, Mimir and VictoriaMetrics answer
too.
"""

from functools import cached_property
from urllib.parse import urlsplit

import httpx
import numpy as np

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import SECOND, UNITS, microseconds, now
from sensorgraph.core.types import Array, Json
from sensorgraph.reading.sheet import check_size
from sensorgraph.sources.contract import ANSWER_SECONDS, CONNECT_SECONDS, Page, Source

PAGE_POINTS = 10_000  # the server allows 11,000 for each series
LEAST_PAGE_POINTS = 10
# For which two series may stand for one sensor. A pod that is gone is still reported for five
# minutes.
HANDOVER, HANDOVER_POINTS = 15 * UNITS["min"], 900
SINCE = "90d"
STEPS = ["1min", "30s", "15s", "5s", "1s"]
ENOUGH_ROWS = 5_000  # a first fetch that would give fewer takes a finer step


class TooLarge(SensorgraphError):
    """A query needs more samples or more time than the server allows."""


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
        step = self.settings.step or next(
            (s for s in STEPS if span // microseconds(s) >= ENOUGH_ROWS), STEPS[-1]
        )
        coarse, labels = max(span // 1000 // SECOND, 1) * SECOND, {}
        for name in self.settings.queries:
            series = [
                found["metric"] for found in self._ask(name, end - 1000 * coarse, end, coarse)
            ]
            if not series:
                raise self.refusal(
                    f"the query {name!r} gives no series. Try it in Prometheus, or raise --since."
                )
            every_label = sorted({label for one in series for label in one})
            labels[name] = [
                label for label in every_label if len({one.get(label) for one in series}) > 1
            ]
        return {
            "step": step,
            "labels": {name: telling for name, telling in labels.items() if telling},
        }

    def fetch(self, after: int | None, until: int | None = None) -> Page:
        if not self.settings.queries:
            raise self.refusal(
                "give at least one query, as --query NAME=EXPR or in `source.queries`."
            )
        step, present = self.step, now()
        after = present - microseconds(self.settings.since or SINCE) if after is None else after
        start, last = (after // step + 1) * step, min(present, until or present) // step * step
        while start <= last:
            end = min(start + (self.points - 1) * step, last)
            try:
                rows = self._rows(start, end, step)
            except TooLarge:
                if (end - start) // step < 2 * LEAST_PAGE_POINTS:
                    raise
                self.points = min(self.points, (end - start) // step + 1) // 2
                continue
            if rows is not None:
                return Page(
                    rows, more=end < (last if until else last - microseconds(self.settings.wait))
                )
            start = end + step
        return Page()

    def close(self) -> None:
        if http := self.__dict__.pop("http", None):
            http.close()

    def _rows(self, start: int, end: int, step: int) -> Readings | None:
        time = np.arange(start, end + 1, step)
        names: dict[str, str] = {}
        columns: dict[str, Array] = {}
        for query in self.settings.queries:
            for sensor, column in self._columns(query, start, end, step).items():
                if names.setdefault(key(sensor), sensor) != sensor or key(sensor) in columns:
                    raise self.refusal(f"two queries give the sensor {sensor!r}. Rename one.")
                columns[key(sensor)] = column
                check_size(len(columns))
        if not columns:
            return None
        table = Readings(
            tuple(names.values()), np.column_stack(list(columns.values())), time, utc=True
        )
        heard = np.flatnonzero(~np.isnan(table.values).all(1))
        return table.take(heard) if len(heard) else None

    def _columns(self, query: str, start: int, end: int, step: int) -> dict[str, Array]:
        """Return each sensor's values.

        Of two series for one sensor, one that has just begun takes over.
        """
        series, earlier = self._series(query, start, end, step), 0
        if any(((~np.isnan(own)).sum(0) > 1).any() for own in series.values()):
            earlier = min(max(HANDOVER // step, 1), HANDOVER_POINTS)
            series = self._series(query, start - earlier * step, end, step)
        columns = {sensor: _handed_over(own, earlier) for sensor, own in series.items()}
        self.problems.pop(query, None)
        for sensor, (_, is_ambiguous) in columns.items():
            if is_ambiguous.any():
                text = (
                    f"the query {query!r} gives several series for the sensor {sensor!r}, which "
                    "is missing meanwhile. Aggregate them, or add the label that tells them "
                    "apart to `source.labels`."
                )
                self.notice("several series", text)
                self.problems |= {query: f"{self.url}: {text}"} if is_ambiguous[-1] else {}
        return {sensor: values for sensor, (values, _) in columns.items()}

    def _series(self, query: str, start: int, end: int, step: int) -> dict[str, Array]:
        """Return each sensor's series, as [series, rows]."""
        found: dict[str, tuple[str, list[Array]]] = {}
        for number, series in enumerate(self._ask(query, start, end, step)):
            own = series["metric"]
            tags = ",".join(
                f"{tag}={own[tag]}" for tag in self.settings.labels.get(query, ()) if tag in own
            )
            if "values" not in series:
                raise self.refusal(
                    f"the query {query!r} gives histograms. Use histogram_quantile() or the like."
                )
            check_size(number + 1)
            (seconds, values), row = (
                np.array(series["values"], float).T,
                np.full((end - start) // step + 1, np.nan),
            )
            row[np.round((seconds * SECOND - start) / step).astype(int)] = np.where(
                np.isfinite(values), values, np.nan
            )
            sensor = f"{query}{{{tags}}}" if tags else query
            found.setdefault(key(sensor), (sensor, []))[1].append(row)
        return {sensor: np.array(rows) for sensor, rows in found.values()}

    def _ask(self, name: str, start: int, end: int, step: int) -> list[Json]:
        span = {"start": start / SECOND, "end": end / SECOND, "step": step / SECOND}
        try:
            answer = self.http.post(
                "api/v1/query_range", data={"query": self.settings.queries[name], **span}
            )
        except (httpx.InvalidURL, httpx.LocalProtocolError):
            raise self.refusal(
                "the URL or the secret cannot be sent. Write prometheus+http://HOST:PORT."
            ) from None
        except httpx.ReadTimeout:
            raise TooLarge(
                str(self.absence(f"no answer to {name!r} in {ANSWER_SECONDS} s"))
            ) from None
        except httpx.HTTPError as error:
            raise self.absence(error) from None
        status, is_away = answer.status_code, answer.status_code >= 500 or answer.status_code == 429
        try:
            content = answer.json()
            if content["status"] == "success":
                result = list(content["data"]["result"])
                warnings = list(map(str, content.get("warnings") or ()))
                self._heed(name, warnings + ["partial response"] * bool(content.get("isPartial")))
                return result
            cause = self.quoted(content["error"])
        except SensorgraphError:
            raise
        except (ValueError, KeyError, TypeError):
            if is_away:
                raise self.absence(f"status {status}") from None
            raise self.refusal(
                f"it answered {status}, and not as Prometheus. Check the URL and the secret."
            ) from None
        if content.get("errorType") == "timeout" or "too many samples" in cause:
            raise TooLarge(f"{self.url}: the query {name!r} is too large ({cause}). Simplify it.")
        raise (
            self.absence(cause)
            if is_away
            else self.refusal(f"the query {name!r} was refused ({cause}). Mend it.")
        )

    def _heed(self, name: str, warnings: list[str]) -> None:
        """Wait for a whole answer, as a sum over a part would be a wrong reading.

        Advice on a query is only told.
        """
        for warning in warnings:
            if not warning.startswith("PromQL"):
                raise self.absence(f"its answer to {name!r} is partial: {warning}")
            self.notice("advice", f"the query {name!r} has a warning ({self.quoted(warning)}).")


def _handed_over(series: Array, earlier: int) -> tuple[Array, Array]:
    """Join one sensor's series, whose `earlier` rows only show which is new.

    Also returns where none can be chosen.
    """
    is_there = ~np.isnan(series)
    ages = np.where(is_there, np.arange(series.shape[1]) - is_there.argmax(1)[:, None], np.inf)
    youngest = ages.min(0)
    is_ambiguous = (is_there.sum(0) > 1) & ((youngest >= earlier) | ((ages == youngest).sum(0) > 1))
    values = np.take_along_axis(series, ages.argmin(0)[None], 0)[0]
    return np.where(is_ambiguous, np.nan, values)[earlier:], is_ambiguous[earlier:]


SOURCE = Prometheus
