"""What was set aside and why, as a record and in words."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from sensorgraph.core.errors import counted, listed
from sensorgraph.core.types import Json
from sensorgraph.signals.settings import ScreeningCheck

OVERRIDE = (
    "To train on a period all the same, add it to `prepare.accept`; "
    "`prepare.screen` switches checks off."
)
SUMMARISED = 3


@dataclass(frozen=True)
class Finding:
    reason: ScreeningCheck
    start: int | str
    end: int | str
    rows: int
    sensors: Sequence[str] = ()  # those to blame; none if it was all of them
    value: float | None = None  # the code, or the furthest spike

    def to_json(self) -> Json:
        return asdict(self) | {"what": self.what}

    @classmethod
    def from_json(cls, stored: Json) -> "Finding":
        return cls(**{name: value for name, value in stored.items() if name != "what"})

    def __str__(self) -> str:
        when = f"at {self.start}" if self.start == self.end else f"from {self.start} to {self.end}"
        return f"{self.what} ({when})"

    @property
    def what(self) -> str:
        rows, readings = counted(self.rows, "row"), counted(self.rows, "reading")
        sensors = listed(self.sensors)
        if self.reason == "error_codes":
            return f"{readings} of {sensors} with the error code {self.value:g}"
        if self.reason == "spikes":
            return f"{readings} of {sensors} that spiked, as far as {self.value:.8g}"
        if self.reason == "outages":
            return f"{rows} in which every sensor read zero"
        if self.reason == "frozen":
            return (
                f"{readings} of {sensors} that stood still"
                if sensors
                else f"{rows} in which every sensor froze"
            )
        return f"{rows} unlike the rest of the history, most of all in {sensors}"


def in_a_sentence(findings: Sequence[Finding]) -> str:
    """Say in a sentence what was set aside, by the largest few findings."""
    largest = sorted(findings, key=lambda finding: -finding.rows)[:SUMMARISED]
    more = f"; and {len(findings) - SUMMARISED:,} more" if len(findings) > SUMMARISED else ""
    return f"Set aside from training: {'; '.join(map(str, largest))}{more}. {OVERRIDE}"
