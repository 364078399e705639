"""The ledger that 0.2.0 wrote migrates, with every incident and verdict."""

import json
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
import sqlalchemy

from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.search import search
from sensorgraph.incidents.wording import for_user

RELEASE = Path(__file__).with_name("0.2.0")
PINNED = json.loads((RELEASE / "incidents.json").read_text())


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def engine(request, tmp_path, monkeypatch):
    """The pinned ledger, as it is or copied to PostgreSQL."""
    with tarfile.open(RELEASE / "workspace.tar.xz") as archive:
        (file := tmp_path / "ledger.db").write_bytes(
            archive.extractfile("workspace/.sensorgraph/ledger.db").read()
        )
    url = f"sqlite:///{file}" if request.param == "sqlite" else request.getfixturevalue("postgres")
    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    if request.param == "postgres":
        with closing(sqlite3.connect(file)) as pinned, engine.begin() as connection:
            tables = pinned.execute(
                "SELECT name, sql FROM sqlite_master WHERE type = 'table' ORDER BY name"
            ).fetchall()
            for name, definition in tables:
                connection.exec_driver_sql(definition)
                for row in pinned.execute(f"SELECT * FROM {name}"):
                    connection.exec_driver_sql(
                        f"INSERT INTO {name} VALUES ({', '.join(['%s'] * len(row))})", row
                    )
    monkeypatch.setenv("SENSORGRAPH_LEDGER", url)
    return engine


def edit(engine, incident, **fields):
    with engine.begin() as connection:
        query = sqlalchemy.text("SELECT record FROM sensorgraph_incidents WHERE id = :id")
        record = json.dumps(json.loads(connection.scalar(query, {"id": incident})) | fields)
        update = sqlalchemy.text("UPDATE sensorgraph_incidents SET record = :record WHERE id = :id")
        connection.execute(update, {"id": incident, "record": record})


def listed(ledger):
    """The incidents as the release gave them.

    Their sentences may be put differently, but name the same sensor.
    """
    incidents = [for_user(one) for one in ledger.incidents("plant")]
    assert [one["summary"].split()[:2] for one in incidents] == [
        one["summary"].split()[:2] for one in PINNED
    ]
    assert [one.pop("silenced_by") for one in incidents] == [None] * len(PINNED)
    for one in incidents:
        assert one.pop("priorities") == [{"time": one["raised"], "priority": "warning"}]
        added = [one.pop(key) for key in ("priority", "occurrences", "forecast", "total_deviation")]
        assert added == ["warning", 1, None, None]
    return [one | {"summary": pinned["summary"]} for one, pinned in zip(incidents, PINNED)]


def test_it_lists_and_finds_what_the_release_did(engine, tmp_path):
    for ledger in (Ledger.of(tmp_path), Ledger.of(tmp_path)):  # the second finds it migrated
        assert json.dumps(listed(ledger)) == json.dumps(PINNED)
        assert (
            [one.id for one in ledger.open_incidents()]
            == [one["id"] for one in PINNED if not one["end"]]
            != []
        )
        unanswered = [one["id"] for one in PINNED if not one["verdict"]]
        count, newest = ledger.unanswered()["plant"]
        assert (count, newest.id) == (len(unanswered), unanswered[-1])
        sensor = PINNED[0]["sensors"][0]["sensor"]
        assert PINNED[0]["id"] in [
            one.id for one in search(ledger, text=sensor) if one.has_sensor(sensor)
        ]


def test_a_learned_incident_stays_closed_until_its_verdict_changes(engine, tmp_path):
    name = next(one["id"] for one in PINNED if not one["end"])
    edit(engine, name, learned=True)
    ledger = Ledger.of(tmp_path)
    assert ledger.incident(name).is_learned and name not in [
        one.id for one in ledger.open_incidents()
    ]
    assert ledger.mark(name, "dismiss").is_open


def test_a_migration_that_fails_changes_nothing(engine, tmp_path):
    edit(engine, PINNED[-1]["id"], kind="unheard of")
    with pytest.raises(ValueError, match="the ledger cannot be migrated"):
        Ledger.of(tmp_path).incidents("plant")
    edit(engine, PINNED[-1]["id"], kind=PINNED[-1]["kind"])
    assert listed(Ledger.of(tmp_path)) == PINNED
