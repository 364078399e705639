"""All that a model has learned about its sensors apart from its detector, and its stored form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np

from sensorgraph.core.time import Moment
from sensorgraph.core.types import Array, Json
from sensorgraph.preparation.expectation.expectation import Expectation
from sensorgraph.preparation.feedback import LearnedVerdicts, verdicts_from_json, verdicts_to_json
from sensorgraph.preparation.frozen_feed import FrozenFeedLimits
from sensorgraph.preparation.habits.habits import Habits
from sensorgraph.preparation.habits.stream import HabitStream
from sensorgraph.preparation.kinds.signals import Signals
from sensorgraph.preparation.reference import Reference
from sensorgraph.preparation.scaling.scaler import Scaler
from sensorgraph.preparation.sensors import SensorSettings
from sensorgraph.preparation.settings import Timing
from sensorgraph.preparation.stuck import StuckLimits
from sensorgraph.preparation.timing.pace import Pace
from sensorgraph.preparation.timing.pauses import PauseLimits
from sensorgraph.reading.settings import ReadSettings

# What 0.2.0 assumed of a model that kept no more than a covariance or a flag.
OLD_LIMIT, OLD_STUCK_ROWS = 2.5, 20


@dataclass(frozen=True)
class Preparation:
    signals: Signals
    read: ReadSettings  # how the history's files were read
    timing: Timing
    stillness: FrozenFeedLimits
    stuck: StuckLimits
    scaler: Scaler  # of the signals' columns
    period: tuple[Moment, Moment]  # the first and last row of the training data
    expectation: Expectation  # of each column from all the others
    from_inputs: Expectation | None  # of each from the inputs alone, if any are named
    # it has this `expectation`, unless it was handed on. None in format 1
    reference: Reference | None
    habits: Habits = field(default_factory=Habits)
    pauses: PauseLimits = field(default_factory=PauseLimits)
    learned_verdicts: LearnedVerdicts = field(default_factory=dict)
    sensor_settings: dict[str, SensorSettings] = field(default_factory=dict)
    # of the year, that it has met. None without times, and before format 3
    months: Sequence[int] | None = None
    # that it has met, for each column. None before format 3
    ranges: Sequence[Sequence[float]] | None = None
    masks_garbled: bool = True  # before scoring. Formats 1 and 2 did not, and keep their scores
    is_borrowed: bool = False  # it was learned on a sister machine

    @property
    def pace(self) -> Pace:
        return Pace(self.timing.interval)

    @property
    def sensors(self) -> tuple[str, ...]:
        return self.signals.sensors

    @cached_property
    def is_input(self) -> Array:
        """Whether each column belongs to an input."""
        return np.array(
            [self.settings_of(sensor).role == "input" for sensor in self.signals.columns]
        )

    def habit_stream(self) -> HabitStream:
        return HabitStream(self.habits, self.expectation, self.signals, self.scaler, self.pace.step)

    def settings_of(self, sensor: str) -> SensorSettings:
        return self.sensor_settings.get(sensor) or SensorSettings()

    def to_json(self) -> Json:
        is_own = self.reference and self.reference.expectation is self.expectation
        return {
            **self.signals.to_json(),
            "sensor_settings": {
                name: own.model_dump(exclude_defaults=True)
                for name, own in self.sensor_settings.items()
            },
            "read": self.read.model_dump(mode="json", exclude_defaults=True),
            "timing": self.timing.model_dump(mode="json"),
            "stillness": asdict(self.stillness),
            "stuck": asdict(self.stuck),
            "masks_garbled": self.masks_garbled,
            "is_borrowed": self.is_borrowed,
            "period": self.period,
            "months": self.months,
            "ranges": self.ranges,
            "obeyed": verdicts_to_json(self.learned_verdicts),
            "habits": self.habits.to_json(),
            "pauses": asdict(self.pauses),
            "reference": self.reference and self.reference.to_json(),
            "expectation": None if is_own else self.expectation.to_json(),
            "from_inputs": self.from_inputs and self.from_inputs.to_json(),
            "scaler": {
                name: np.where(np.isnan(a), np.array(None), a).tolist()
                for name, a in vars(self.scaler).items()
            },
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Preparation":
        """Load a stored preparation of any format. docs/architecture.md says what the older ones
        lack.
        """
        signals, stillness = Signals.from_json(stored), dict(stored.get("stillness", {}))
        scaler = Scaler(
            **{name: np.array(values, float) for name, values in stored["scaler"].items()}
        )
        reference = Reference.from_json(stored["reference"]) if stored.get("reference") else None
        if stored.get("expectation"):
            expectation = Expectation.from_json(stored["expectation"])
        else:
            expectation = reference.expectation if reference else _expectation_of(scaler, signals)
        lively = stillness.pop("lively", [])
        stuck = stored.get("stuck") or {
            "rows": [OLD_STUCK_ROWS * flag for flag in lively],
            "rests": [[0]] * len(lively),
        }
        return cls(
            signals=signals,
            read=ReadSettings.parse({"state_columns": []} | stored["read"]),
            timing=Timing.parse(stored["timing"]),
            stillness=FrozenFeedLimits(**stillness),
            stuck=StuckLimits(**stuck),
            scaler=scaler,
            period=tuple(stored["period"]),
            months=stored.get("months"),
            ranges=stored.get("ranges"),
            expectation=expectation,
            from_inputs=Expectation.from_json(stored["from_inputs"])
            if stored.get("from_inputs")
            else None,
            reference=reference,
            habits=Habits.from_json(stored["habits"]) if "habits" in stored else Habits(),
            pauses=PauseLimits(**stored.get("pauses", {})),
            learned_verdicts=verdicts_from_json(stored.get("obeyed", ())),
            sensor_settings={
                name: SensorSettings.parse(own)
                for name, own in stored.get("sensor_settings", {}).items()
            },
            masks_garbled=stored.get("masks_garbled", False),
            is_borrowed=stored.get("is_borrowed", False),
        )


def _expectation_of(scaler: Scaler, signals: Signals) -> Expectation:
    low, limits = scaler.low + signals.origins, np.full(len(scaler.mean), OLD_LIMIT)
    return Expectation.of_gaussian(
        signals.quantities, scaler.mean, scaler.noisy_covariance, low, scaler.span, limits
    )
