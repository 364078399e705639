"""A workspace's incidents and verdicts, whoever writes them: a run, the scoring flow, the service or a person."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import sqlalchemy as sql

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.time import tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.database import INCIDENTS, VERDICTS, Database, url_of
from sensorgraph.incidents.incident import new_record, short_id
from sensorgraph.incidents.matching import merged, same

ANSWERS = ("fault", "normal", "dismiss")
TEST_DATA = "test data"  # as a recording, where it does not carry on from the history
FROM_VERDICTS = ("verdict", "note", "verdicts")


@dataclass(frozen=True)
class Sightings:
    """What one model saw in some rows."""

    incidents: Sequence[Json]
    interval: int | None  # of the model's rows
    since: int | None = None  # the rows up to this tick were watched before, and only warmed the model up
    until: int | None = None  # the last row's tick. Given, whatever was open before it and did not show has ended
    recording: str | None = None  # a name for rows that have no times, and are not numbered as the history is
    hindsight: bool = False  # they were found in a history that had been declared normal


class Ledger:
    def __init__(self, database: Database) -> None:
        self.database = database

    @classmethod
    def of(cls, root: Path) -> "Ledger":
        return cls(Database(url_of(root)))

    @classmethod
    def in_memory(cls) -> "Ledger":
        return cls(Database(sql.URL.create("sqlite")))

    def incidents(self, asset: str) -> list[Json]:
        """Oldest first. `verdict` and `note` are the latest of its `verdicts`."""
        with self.database.transaction() as connection:
            return _read(connection, INCIDENTS.c.asset == asset)

    def incident(self, name: str) -> Json | None:
        with self.database.transaction() as connection:
            return next(iter(_read(connection, INCIDENTS.c.id == _storable(name))), None)

    def open_incidents(self, only: str | None = None) -> list[Json]:
        """Of all assets, or `only` one. The text is searched first, so that the ended ones are not parsed."""
        with self.database.transaction() as connection:
            found = _read(connection, _of(only) & INCIDENTS.c.record.contains('"end": null'))
        return [one for one in found if one["end"] is None and not one["learned"]]

    def unanswered(self, only: str | None = None) -> dict[str, tuple[int, Json]]:
        """For each asset that has any: how many, and the newest."""
        as_json = sql.type_coerce if self.database.is_sqlite else sql.cast
        starts = sql.select(INCIDENTS.c.asset, INCIDENTS.c.id, as_json(INCIDENTS.c.record, sql.JSON)["start"])
        without_verdict = INCIDENTS.c.id.not_in(sql.select(VERDICTS.c.incident))
        with self.database.transaction() as connection:
            found = connection.execute(starts.where(_of(only), without_verdict)).all()
            newest = {asset: name for asset, name, _ in sorted(found, key=lambda row: tick_of(row[2]))}
            counts = Counter(asset for asset, *_ in found)
            chosen = _read(connection, INCIDENTS.c.id.in_(newest.values()))
        return {one["asset"]: (counts[one["asset"]], one) for one in chosen}

    def end(self, name: str, moment: int | str) -> None:
        with self.database.transaction() as connection:
            for found in _read(connection, INCIDENTS.c.id == name):
                _update(connection, found | {"end": moment, "seen": moment})

    def record(self, asset: str, sightings: Sightings) -> list[str]:
        """Returns the ids of those that are new."""
        about: Json = {"asset": asset, "interval": sightings.interval, "recording": sightings.recording}
        with self.database.transaction() as connection:
            stored = _read(connection, INCIDENTS.c.asset == asset)
            before = {found["id"]: found for found in stored if _comparable(found, sightings)}
            after, shown = dict(before), set()
            for sighting in (found | about for found in sightings.incidents):
                known = after.get(sighting["id"]) or next((old for old in before.values() if same(old, sighting)), None)
                if known:
                    shown.add(known["id"])
                    after[known["id"]] = known if known["learned"] else merged(after[known["id"]], sighting)
                elif sightings.since is None or tick_of(sighting["seen"]) > sightings.since:
                    new = sighting | {
                        "id": _free_id(connection, sighting),
                        "hindsight": sightings.hindsight,
                        "learned": False,
                    }
                    connection.execute(INCIDENTS.insert().values(id=new["id"], asset=asset, record=_text(new)))
                    after[new["id"]] = new
            for name, old in before.items():
                if name not in shown and _has_ended(old, sightings):
                    after[name] = old | {"end": old["seen"]}
                if after[name] != old:
                    _update(connection, after[name])
        return [name for name in after if name not in before]

    def mark(self, incident: str, verdict: str, note: str | None = None) -> Json:
        """Answer an incident. Earlier answers are kept."""
        if verdict not in ANSWERS:
            raise SensorgraphError(f"{verdict!r} is no verdict. Use {', '.join(ANSWERS)}.")
        note = note and _storable(note)
        with self.database.transaction() as connection:
            chosen = INCIDENTS.c.id == _storable(incident)
            if not (found := _read(connection, chosen)):
                raise SensorgraphError(f"there is no incident {incident!r}. See `sensorgraph incidents --all`.")
            # The latest verdict counts, though the last one came from a machine whose clock is ahead.
            earlier = [
                datetime.fromisoformat(given["time"]) + timedelta(microseconds=1) for given in found[0]["verdicts"]
            ]
            time = max([datetime.now(UTC), *earlier]).isoformat(timespec="microseconds")
            connection.execute(VERDICTS.insert().values(incident=incident, time=time, verdict=verdict, note=note))
            if verdict != found[0]["verdict"]:
                _update(connection, found[0] | {"learned": False})
            return _read(connection, chosen)[0]

    def note_learned(self, asset: str, obeyed: Sequence[str]) -> None:
        """An open incident is over once the champion has learned that it is normal."""
        with self.database.transaction() as connection:
            for found in _read(connection, INCIDENTS.c.asset == asset):
                learned = found["verdict"] in ("normal", "dismiss") and f"{found['id']} {found['verdict']}" in obeyed
                if found["end"] is None and learned != found["learned"]:
                    _update(connection, found | {"learned": learned})

    def restore(self, asset: str, incidents: Sequence[Json]) -> None:
        """Add the incidents and verdicts that it lacks, as it does in a clone."""
        with self.database.transaction() as connection:
            stored = {found["id"]: found for found in _read(connection, INCIDENTS.c.asset == asset)}
            for incident in incidents:
                name = incident["id"]
                if name not in stored:
                    record = _text(new_record(**incident, asset=asset, learned=False))
                    connection.execute(INCIDENTS.insert().values(id=name, asset=asset, record=record))
                known = {given["time"] for given in stored[name]["verdicts"]} if name in stored else set()
                for given in incident["verdicts"]:
                    if given["time"] not in known:
                        connection.execute(VERDICTS.insert().values(incident=name, **given))


def _of(asset: str | None) -> sql.ColumnElement[bool]:
    return sql.true() if asset is None else INCIDENTS.c.asset == asset


def _storable(text: str) -> str:
    """No database stores the rest."""
    return text.replace("\0", "").encode(errors="replace").decode()


def _comparable(stored: Json, sightings: Sightings) -> bool:
    timed = sightings.interval is not None
    return bool(stored["recording"] == sightings.recording and isinstance(stored["start"], str) == timed)


def _has_ended(unseen: Json, sightings: Sightings) -> bool:
    """A lasting one is ended only by a model that has followed it."""
    is_open = unseen["end"] is None and unseen["kind"] != "lasting" and not unseen["learned"]
    return is_open and sightings.until is not None and tick_of(unseen["seen"]) < sightings.until


def _read(connection: sql.Connection, chosen: sql.ColumnElement[bool]) -> list[Json]:
    verdicts: dict[str, list[Json]] = {}
    for row in connection.execute(sql.select(VERDICTS).join(INCIDENTS).where(chosen)):
        verdicts.setdefault(row.incident, []).append({"time": row.time, "verdict": row.verdict, "note": row.note})
    incidents = []
    for name, record in connection.execute(sql.select(INCIDENTS.c.id, INCIDENTS.c.record).where(chosen)):
        given = sorted(verdicts.get(name, []), key=lambda verdict: verdict["time"])
        latest = given[-1] if given else {}
        incidents.append(
            json.loads(record) | {"verdict": latest.get("verdict"), "note": latest.get("note"), "verdicts": given}
        )
    return sorted(incidents, key=lambda found: (tick_of(found["start"]), found["id"]))


def _text(incident: Json) -> str:
    return json.dumps({name: value for name, value in incident.items() if name not in FROM_VERDICTS}, allow_nan=False)


def _update(connection: sql.Connection, incident: Json) -> None:
    connection.execute(INCIDENTS.update().where(INCIDENTS.c.id == incident["id"]).values(record=_text(incident)))


def _free_id(connection: sql.Connection, sighting: Json) -> str:
    name = short_id(sighting["asset"], sighting["recording"], sighting["id"])
    while connection.scalar(sql.select(INCIDENTS.c.id).where(INCIDENTS.c.id == name)):
        name = short_id(name)
    return name
