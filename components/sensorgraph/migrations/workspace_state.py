"""Read the notes that a workspace keeps between runs, as any release left them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sensorgraph.core.readings import Readings
from sensorgraph.core.storage import read_json, write_json
from sensorgraph.core.types import Json
from sensorgraph.migrations.models import MODEL
from sensorgraph.workspace.identity import copy_note_of
from sensorgraph.workspace.paths import PRIVATE, AssetPaths


def read_decision(paths: AssetPaths) -> Json:
    """Return the gate's last decision for an asset. It is empty if there has been none."""
    file = paths.private("decision.json")
    if not file.exists():
        return {}
    decision = read_json(file)
    summary = decision["summary"]
    added_keys: Json = {
        "model_name": summary["asset"],
        "budget_doubt": None,
        "tested": None,
        "champions_own": None,
        "incidents": {"unanswered": 0, "open": 0, "newest": [], "not_yet_learned": []},
        "set_aside": None,
        "habits": [],
        "coverage": [],
        "kinds": {},
        "advice": [],
        "is_first": False,
    }
    summary = added_keys | summary
    newest = [{"priority": "warning"} | incident for incident in summary["incidents"]["newest"]]
    summary["incidents"] = summary["incidents"] | {"newest": newest}
    return decision | {"summary": summary}


def read_champion_note(file: Path) -> Json:
    """Read the note on the workspace's copy of a champion.

    Before 0.3.0 it did not give the end of the training data, so that is taken from the model.
    """
    note = read_json(file)
    if "trained_until" not in note:
        model = file.with_name(note["digest"]) / "model.json"
        note["trained_until"] = MODEL.read(model)["period"][1] if model.exists() else None
    return note


def read_scored_file_note(file: Path) -> Json:
    """Read the record that an incoming file has been scored."""
    return {"stamp": None, "newest": None} | read_json(file)


@contextmanager
def unstored_rows(paths: AssetPaths) -> Iterator[Readings | None]:
    """Yield the last scored rows that 0.1.0 kept in a file, which is deleted afterwards."""
    file = paths.private("recent.parquet")
    if file.exists():
        yield Readings.load(file)
        file.unlink()
    else:
        yield None


def keep_broker_session(root: Path) -> None:
    """Keep the MQTT client id that 0.2.0 used, because a broker may hold messages for it."""
    note = copy_note_of(root)
    if not note.exists() and any((root / PRIVATE).glob("state/*/samples.jsonl")):
        write_json(note, {"place": str(root.resolve()), "suffix": ""})
