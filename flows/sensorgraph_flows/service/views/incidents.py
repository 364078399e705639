"""Incidents as a list and one by one, and the silences that keep some from being told."""

from collections import Counter
from collections.abc import Iterator, Sequence

from fastapi import HTTPException

from sensorgraph.core.readings import Readings, in_time_order
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.asset_rows import IngestedFile
from sensorgraph.history.journal import CollectionState
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.ledger import TEST_DATA
from sensorgraph.incidents.search import Listed, Shown, in_full, place_of, search
from sensorgraph.incidents.similar import similar
from sensorgraph.incidents.wording import course, for_user, silences_for_user
from sensorgraph.report.figures import with_curves
from sensorgraph.report.incidents import span_around, with_model_curves
from sensorgraph.scoring.model import Model
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.monitoring.stream import AssetStream
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views.outcomes import outcome_of
from sensorgraph_flows.service.views.scores import overlapping

PAGE = 100  # incidents
COMPARED = 200  # earlier incidents of the same sensor, the newest


def origin_of(incident: Incident, paths: AssetPaths, state: CollectionState) -> str | None:
    """Name the rows in which an incident was found, unless they are the asset's own history or live
    rows.
    """
    if incident.recording:
        return incident.recording
    if state.first and incident.is_timed and tick_of(incident.seen) >= tick_of(state.first):
        return None
    history, test = (IngestedFile.of(paths, name) for name in ("history", "test"))
    return (
        TEST_DATA
        if test and test.holds(incident.raised) and not (history and history.holds(incident.raised))
        else None
    )


def stored(served: ServedAssets, name: str) -> Incident:
    found = served.ledger.incident(name)
    if found is None or not served.has(str(found.asset)):
        raise HTTPException(404, f"there is no incident {name!r}. See /incidents.")
    return found


def found_by(
    served: ServedAssets, asset: str | None = None, shown: Shown = "all", text: str = ""
) -> list[Listed]:
    """Search the incidents of one served asset, or of all."""
    served.follow_params()
    listed = search(served.ledger, asset and served.stream(asset).paths.asset, shown, text)
    return [one for one in listed if one.asset in served.streams]


def as_rows(served: ServedAssets, incidents: Sequence[Incident]) -> list[Json]:
    """Return incidents as a page lists them, each with what an answer to it must send back."""
    streams = {asset: served.stream(asset) for asset in {str(one.asset) for one in incidents}}
    states = {asset: stream.store.state for asset, stream in streams.items()}
    return [
        for_user(one)
        | {
            "origin": origin_of(one, streams[asset].paths, states[asset]),
            "zone": served.zone(asset),
        }
        | {"alike": f"{asset} {one.pattern}", "saw": one.as_shown().to_json()}
        for one in incidents
        if (asset := str(one.asset))
    ]


def listed_rows(served: ServedAssets, listed: Sequence[Listed]) -> list[Json]:
    return as_rows(served, in_full(served.ledger, listed))


def unanswered_like(incident: Incident, listed: Sequence[Listed]) -> list[Listed]:
    own = (incident.asset, incident.pattern)
    return [
        one
        for one in listed
        if one.needs_answer and one.id != incident.id and (one.asset, one.pattern) == own
    ]


def next_after(incident: Incident, waiting: Sequence[Listed]) -> Listed | None:
    """Choose the incident to answer next: the one below it in the list, or else the first."""
    others = [one for one in waiting if one.id != incident.id]
    place = place_of(incident.rank, incident.is_open, tick_of(incident.start), incident.id)
    return next(
        (
            one
            for one in others
            if place_of(one.priority_rank, one.is_open, one.start, one.id) > place
        ),
        next(iter(others), None),
    )


def details(served: ServedAssets, incident: Incident) -> Json:
    """Return an incident with its curves, the earlier ones that were like it, and what came of its
    answer.
    """
    stream, start = served.stream(str(incident.asset)), tick_of(incident.start)
    candidates = [
        one
        for one in search(served.ledger, incident.asset)
        if one.start <= start
        and (any(map(one.has_sensor, incident.main_sensors)) or one.pattern == incident.pattern)
    ]
    candidates.sort(key=lambda one: one.start)
    earlier = similar(incident, in_full(served.ledger, candidates[-COMPARED:]))
    own, *others = as_rows(served, [incident, *(other for other, _ in earlier)])
    alike = [row | {"likeness": likeness} for row, (_, likeness) in zip(others, earlier)]
    about: Json = {"similar": alike, "outcome": outcome_of(served, incident)}
    about["course"] = course(
        incident, served.zone(str(incident.asset)), _has_limits(incident, stream)
    )
    if stream.live is None:
        return own | with_curves(for_user(incident), None) | about
    model = stream.live.model
    others_then = overlapping(
        served, search(served.ledger, incident.asset), *span_around(incident, model)
    )
    sources = _rows_around(incident, stream, model)
    return own | with_model_curves(incident, others_then, model, sources) | about


def _has_limits(incident: Incident, stream: AssetStream) -> bool:
    """Return whether any of an incident's sensors has a limit, and so could have a forecast."""
    settings = stream.live.model.preparation.sensor_settings if stream.live else {}
    return any(own.limits for name, own in settings.items() if name in incident.affected)


def _rows_around(
    incident: Incident, stream: AssetStream, model: Model
) -> Iterator[tuple[str | None, Readings]]:
    span, start = span_around(incident, model), incident.start
    if (
        isinstance(start, str)
        and (rows := stream.store.rows(*span, start.endswith("Z"))) is not None
    ):
        yield None, rows
    if (history := stream.paths.ingested / "history.parquet").exists():
        yield None, in_time_order(Readings.load(history, span))
    if (test := stream.paths.ingested / "test.parquet").exists():
        follows_the_history = isinstance(start, str) and incident.recording is None
        yield None if follows_the_history else TEST_DATA, in_time_order(Readings.load(test, span))


def silences(
    served: ServedAssets, asset: str | None = None, page: int = 1
) -> tuple[list[Json], int]:
    """Return a page of the dismissals and maintenance windows, the newest first, and how many there
    are in all.
    """
    listed = found_by(served, asset)
    windows = [
        one
        for one in served.ledger.windows(asset)
        if not one.is_withdrawn and one.asset in served.streams
    ]
    dismissals = [one for one in listed if one.is_dismissal]
    counts = Counter(one.silenced_by for one in listed)
    starts = {one.id: one.start for one in dismissals} | {
        one.id: tick_of(one.start) for one in windows
    }
    shown = set(sorted(starts, key=lambda name: -starts[name])[(page - 1) * PAGE : page * PAGE])
    rows = silences_for_user(
        served.ledger.named(shown), [one for one in windows if one.id in shown]
    )
    rows = [
        row | {"silenced": counts[row["id"]], "zone": served.zone(row["asset"])} for row in rows
    ]
    return sorted(rows, key=lambda row: -starts[row["id"]]), len(starts)


def all_silences(served: ServedAssets, asset: str) -> list[Json]:
    """List an asset's silences as `sensorgraph silences --json` does."""
    name = served.stream(asset).paths.asset
    return silences_for_user(served.ledger.incidents(name), served.ledger.windows(name))
