"""data/review/<asset>.json: what the champion and a person have said about a history.

It is an input of `prepare`.

It is text for git to keep, so `dvc repro` obeys the same verdicts anywhere, and a clone can restore
them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from filelock import FileLock

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import Moment, tick_of
from sensorgraph.core.types import Json
from sensorgraph.incidents.feedback import feedback_from, steady_since
from sensorgraph.incidents.incident import Incident, IncidentState, Verdict
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.incidents.silences import MaintenanceWindow
from sensorgraph.migrations.reviews import REFERENCES, REVIEW
from sensorgraph.relations.reference import Reference
from sensorgraph.training_data.feedback import TrainingFeedback
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph.workspace.renaming import with_present_names

KEPT = (
    "id",
    "kind",
    "problem",
    "start",
    "raised",
    "end",
    "seen",
    "severity",
    "priorities",
    "occurrences",
    "interval",
    "recording",
    "hindsight",
)


@dataclass
class Review:
    history: str | None = None  # the digest of the one that was last reviewed
    reviewed: Moment | None = None  # its newest row
    rows: int = 0
    trained_to: Moment | None = None  # the newest row that the champion had learned from then
    drift: dict[str, float] = field(default_factory=dict)
    # periods that are kept out of training, like unanswered incidents
    alarms: list[list[Moment]] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    maintenance: list[MaintenanceWindow] = field(default_factory=list)

    @classmethod
    def load(cls, paths: AssetPaths) -> "Review":
        stored = REVIEW.read(paths.review)
        try:
            incidents = [_from_entry(entry) for entry in stored.pop("incidents")]
            windows = [_window_from(entry) for entry in stored.pop("maintenance")]
            return cls(**stored, incidents=incidents, maintenance=windows)
        except (TypeError, KeyError, ValueError) as error:
            cause = " ".join(repr(error).split())
            raise SensorgraphError(
                f"{paths.review}: the file is damaged ({cause}). Restore it from git."
            ) from None

    def save(self, paths: AssetPaths) -> None:
        REVIEW.write(paths.review, self.to_json())

    def to_json(self) -> Json:
        incidents = list(map(_to_entry, self.incidents))
        windows = [dict(vars(one)) for one in self.maintenance]
        return vars(self) | {"incidents": incidents, "maintenance": windows}

    def take_from_ledger(self, ledger: Ledger, asset: str) -> None:
        """Keep the asset's maintenance windows, and its incidents that were answered or that bear
        on this history.
        """
        relevant = [
            one for one in ledger.incidents(asset) if one.verdicts or self._is_in_history(one)
        ]
        self.maintenance = ledger.windows(asset)
        # as a clone would get them
        self.incidents = [_from_entry(_to_entry(incident)) for incident in relevant]

    def feedback(self, history: Readings, withhold_unanswered: bool) -> TrainingFeedback:
        taught = feedback_from(self.incidents, self.maintenance, history, withhold_unanswered)
        unanswered = [*taught.unanswered, *(self.alarms if withhold_unanswered else ())]
        return replace(taught, unanswered=unanswered, trained_to=self.trained_to)

    def _is_in_history(self, incident: Incident) -> bool:
        if self.reviewed is None or incident.recording or incident.hindsight:
            return False
        return type(incident.start) is type(self.reviewed) and tick_of(incident.start) <= tick_of(
            self.reviewed
        )


def _to_entry(incident: Incident) -> Json:
    """Reduce an incident to what training needs.

    What the champion has learned is left out, as it is no input.
    """
    record: Json = incident.to_record() | {"end": incident.end if incident.has_ended else None}
    return {name: record[name] for name in KEPT} | {
        "steady": steady_since(incident),
        "sensors": record["sensors"][: len(incident.suspects)],
        "silenced_by": incident.silenced_by,
        "verdict": incident.verdict,
        "verdicts": [verdict.to_json() for verdict in incident.verdicts],
    }


def _from_entry(entry: Json) -> Incident:
    """Check an entry, and return its incident. People merge this file, and may edit it."""
    if lacking := {*KEPT, "steady", "sensors"} - entry.keys():
        raise KeyError(lacking.pop())
    for name in ("start", "raised", "seen", "steady"):
        tick_of(entry[name])
    verdicts = [Verdict.from_json(given) for given in entry["verdicts"]]
    state = IncidentState.OPEN if entry["end"] is None else IncidentState.ENDED
    incident = Incident.from_record(entry | {"state": state, "verdicts": verdicts})
    if entry["verdict"] != incident.verdict:
        raise ValueError(f"the verdict on {incident.id} was not given by `sensorgraph mark`")
    return incident


def _window_from(entry: Json) -> MaintenanceWindow:
    window = MaintenanceWindow(**entry)
    if tick_of(window.end) < tick_of(window.start):
        raise ValueError(f"the maintenance window {window.id} ends before it starts")
    return window


@contextmanager
def editing(paths: AssetPaths) -> Iterator[Review]:
    """Load a review under its lock, and save it if it is changed.

    A person may answer while a run reviews.
    """
    with FileLock(paths.private("review.lock")):
        review = Review.load(paths) if paths.review.exists() else Review()
        before = review.to_json()
        yield review
        if review.to_json() != before:
            review.save(paths)


def load_references(paths: AssetPaths, renamed: Mapping[str, str] = {}) -> list[Reference]:
    """Load data/reference/<asset>.json.

    It has a reference for each state of the verdicts, as one can be taken back.
    """
    stored = REFERENCES.read(paths.references)["references"] if paths.references.exists() else []
    return [Reference.from_json(with_present_names(reference, renamed)) for reference in stored]


def save_references(paths: AssetPaths, references: Sequence[Reference]) -> None:
    stored = [reference.to_json() for reference in references]
    REFERENCES.write(paths.references, {"references": stored})


def with_reference(references: Sequence[Reference], champions: Reference) -> list[Reference]:
    """Add a champion's reference, or put it in the place of the one that it grew from."""
    if not champions.settled:
        return list(references)
    if all(known.basis != champions.basis for known in references):
        return [*references, champions]
    return [
        champions if known.basis == champions.basis and known.days < champions.days else known
        for known in references
    ]
