"""An asset's sensors, worst first, and each one's course through a period."""

import math
from dataclasses import asdict
from itertools import count

from fastapi import HTTPException

from sensorgraph.core.readings import Readings, Subset
from sensorgraph.core.time import DAY, UNTIMED_STEP, tick_of
from sensorgraph.core.types import Json
from sensorgraph.history.asset_rows import AssetRows
from sensorgraph.incidents.incident import Incident
from sensorgraph.incidents.search import in_full, search
from sensorgraph.incidents.wording import summary
from sensorgraph.reading.cells.state_columns import with_states_of
from sensorgraph.report.graph_figure import graph_figure
from sensorgraph.report.sensor_figure import sensor_figure
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.sensors.course import course_of, sensors_needed
from sensorgraph.scoring.sensors.health import DAYS, SensorHealth, health_of
from sensorgraph.signals.timing.pace import Pace
from sensorgraph_flows.service.served_assets import ServedAssets
from sensorgraph_flows.service.views.incidents import origin_of
from sensorgraph_flows.service.views.periods import PeriodQuery
from sensorgraph_flows.service.views.scores import marks_of, overlapping

STATES = ["incident", "unusual", "unread", "usual", "input"]  # worst first
UNUSUAL = 0.6  # of the evidence that raises an incident
# Rows times sensors, beyond which only some of the rows are read. More are more exact, and slower.
CELLS_FOR_ALL, CELLS_FOR_ONE, LEAST_ROWS = 200_000, 1_500_000, 600
DEFAULT_RANGE = "30d"


def champion_of(served: ServedAssets, asset: str) -> Model:
    if (live := served.stream(asset).live) is None:
        raise HTTPException(503, served.problems.get(asset, f"{asset} has no champion yet."))
    return live.model


def graph(served: ServedAssets, asset: str) -> Json:
    """Return the champion's graph, with the relations that the open incidents have `broken`."""
    broken = [
        {"source": relation.source, "target": relation.target, "incident": incident.id}
        for incident in _going_on(served, asset)
        for relation in incident.relations
    ]
    return graph_figure(champion_of(served, asset).relations) | {"broken": broken}


def sensors(served: ServedAssets, asset: str) -> list[Json]:
    """List the champion's sensors, by their last weeks."""
    model, rows = champion_of(served, asset), AssetRows(served.stream(asset).store)
    health = {name: SensorHealth(name, 0, "level", False, None, [], None) for name in model.sensors}
    if period := rows.period:
        end = tick_of(period[1])
        day = DAY // (UNTIMED_STEP if isinstance(period[1], int) else 1)
        start = max((end // day - DAYS) * day, tick_of(period[0]))
        every = _every(model, end - start, CELLS_FOR_ALL) if isinstance(period[1], str) else 1
        if readings := rows.read(start, end, Subset(every=every)):
            found = health_of(
                model.relation_model, model.calibration.false_incidents, model.own(readings), every
            )
            health = {one.sensor: one for one in found}
    incidents = {name: one for one in _going_on(served, asset)[::-1] for name in _blamed(one)}
    listed = [_row(model, health[name], incidents.get(name)) for name in model.sensors]
    return sorted(listed, key=lambda row: (STATES.index(row["state"]), -row["evidence"]))


def _row(model: Model, health: SensorHealth, incident: Incident | None) -> Json:
    about = about_sensor(model, health.sensor)
    applies = {
        "incident": incident,
        "unusual": health.evidence >= UNUSUAL,
        "unread": not health.is_read,
        "usual": about["role"] != "input",
    }
    state = next(name for name in STATES if applies.get(name, True))
    return (
        about
        | asdict(health)
        | {
            "state": state,
            "incident": incident and {"id": incident.id, "summary": summary(incident)},
        }
    )


def about_sensor(model: Model, sensor: str) -> Json:
    if sensor not in model.sensors:
        raise HTTPException(404, f"the champion has no sensor {sensor!r}.")
    signals, settings = model.preparation.signals, model.preparation.settings_of(sensor)
    per = {
        "counter": "a second" if model.preparation.timing.interval else "a row",
        "growth": "a day",
    }
    unit = " ".join(filter(None, [settings.unit, per.get(signals.kind(sensor).name)])) or None
    return {
        "sensor": sensor,
        "role": settings.role,
        "unit": unit,
        "kind": signals.kind(sensor).name,
        "remarks": signals.describe(sensor),
    }


def course(served: ServedAssets, asset: str, sensor: str, period: PeriodQuery) -> Json:
    """Follow a sensor through a period, as the champion sees it."""
    model = champion_of(served, asset)
    rows = AssetRows(served.stream(asset).store)
    zone = served.zone(asset)
    related = [
        edge._asdict() for edge in model.relations.edges if sensor in (edge.source, edge.target)
    ]
    about = about_sensor(model, sensor) | {"related": related, "rows": 0}
    if not (whole := rows.period):
        return about
    preparation, timed = model.preparation, isinstance(whole[1], str)
    start, end = period.ticks(whole[1], zone, DEFAULT_RANGE)
    start, end = max(start, tick_of(whole[0])), min(end, tick_of(whole[1]))
    incidents = [
        one
        for one in overlapping(served, search(served.ledger, asset), start, end)
        if one.is_timed == timed
    ]
    every = _every(model, end - start, CELLS_FOR_ONE) if timed else 1
    needed = sensors_needed(model.relation_model, sensor) if every > 1 else model.sensors
    if not (readings := rows.read(start, end, Subset(needed, every))):
        return about
    found = course_of(
        model.relation_model, sensor, _as_the_model_reads(model, readings, needed), incidents, every
    )
    if not len(found.ticks):
        return about
    pace = Pace(preparation.pace.step * every if timed else None)
    return about | {
        "rows": len(found.ticks),
        "timed": timed,
        "zone": zone if str(whole[1]).endswith("Z") else None,
        "incidents": marks_of([one for one in incidents if sensor in _blamed(one)]),
        **sensor_figure(found, preparation.signals.only([sensor]), pace, timed),
    }


def _as_the_model_reads(
    model: Model, readings: Readings, names: list[str] | tuple[str, ...]
) -> Readings:
    states = [name for name in model.preparation.read.state_columns or () if name in names]
    return with_states_of(readings.select(names), states)


def _every(model: Model, ticks: int, cells: int) -> int:
    """Choose to read one row in how many.

    A number that divides no hour cannot always miss a sensor that is slow.
    """
    rows, most = ticks / model.preparation.pace.step, max(cells / len(model.sensors), LEAST_ROWS)
    return next(
        every for every in count(max(math.ceil(rows / most), 1)) if math.gcd(every, 30) == 1
    )


def _going_on(served: ServedAssets, asset: str) -> list[Incident]:
    stream = served.stream(asset)
    state, listed = stream.store.state, search(served.ledger, asset, "open")
    return [
        one for one in in_full(served.ledger, listed) if not origin_of(one, stream.paths, state)
    ]


def _blamed(incident: Incident) -> list[str]:
    if incident.problem == "unfamiliar":
        return []
    return incident.suspects if incident.problem else incident.main_sensors
