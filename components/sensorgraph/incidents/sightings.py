"""What one model found in some rows, and what that says about the incidents that are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sensorgraph.core.time import LATEST, tick_of
from sensorgraph.incidents import matching, transitions
from sensorgraph.incidents.incident import Incident


@dataclass(frozen=True)
class Sightings:
    """The incidents that one model found in some rows."""

    incidents: Sequence[Incident]
    interval: int | None  # of the model's rows
    # the rows up to this tick were scored before, and only warmed the model up
    since: int | None = None
    # the last row's tick. Given, whatever was open before it and did not show has ended
    until: int | None = None
    # a name for rows that have no times, and are not numbered as the history is
    recording: str | None = None
    hindsight: bool = False  # they were found in a history that had been declared normal

    @property
    def start(self) -> int:
        """The tick at which the first began. Later than any, if there is none."""
        return min((tick_of(one.start) for one in self.incidents), default=LATEST)

    def of(self, asset: str) -> list[Incident]:
        """Return the incidents as an asset's."""
        return [
            replace(one, asset=asset, interval=self.interval, recording=self.recording)
            for one in self.incidents
        ]

    def is_on_the_clock_of(self, stored: Incident) -> bool:
        return stored.recording == self.recording and stored.is_timed == (self.interval is not None)

    def ends(self, unseen: Incident) -> bool:
        """Return whether an incident that did not show is over.

        A lasting one must be followed to its end.
        """
        is_past = self.until is not None and tick_of(unseen.seen) < self.until
        return unseen.is_open and unseen.kind != "lasting" and is_past

    def corrections(
        self, asset: str, stored: Sequence[Incident], after: int
    ) -> tuple[list[Incident], list[Incident]]:
        """Judge stored incidents anew, as the rows after a tick have changed.

        One that was answered stays as it is.

        Returns those that are different now, and those that never were.
        """
        seen, stored = self.of(asset), [one for one in stored if self.is_on_the_clock_of(one)]
        matches: dict[str, Incident] = {}
        for sighting in seen:
            if known := matching.find(
                [one for one in stored if one.id not in matches], sighting, seen
            ):
                matches[known.id] = sighting
        changed, withdrawn = [], []
        for old in [one for one in stored if not (one.verdicts or one.hindsight or one.is_learned)]:
            if match := matches.get(old.id):
                if old.kind != "lasting" and max(tick_of(old.seen), tick_of(old.raised)) > after:
                    changed.append(replace(match, id=old.id, silenced_by=old.silenced_by))
            elif after < tick_of(old.raised) <= (self.until or after):
                # a run may have found it in more rows, so they stay withheld
                if old.kind == "lasting":
                    changed.append(transitions.end(old))
                else:
                    withdrawn.append(old)
        return changed, withdrawn
