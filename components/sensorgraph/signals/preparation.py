"""All that a model has learned about its sensors apart from its networks, and its stored form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property

import numpy as np

from sensorgraph.core.time import Moment
from sensorgraph.core.types import Array, Json
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.signals.frozen_feed import FrozenFeedLimits
from sensorgraph.signals.habits.habits import Habits
from sensorgraph.signals.habits.stream import HabitStream
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.learned_verdicts import (
    LearnedVerdicts,
    verdicts_from_json,
    verdicts_to_json,
)
from sensorgraph.signals.scaling.scaler import Scaler
from sensorgraph.signals.sensors import Limits, SensorSettings
from sensorgraph.signals.settings import Timing
from sensorgraph.signals.stuck import StuckLimits
from sensorgraph.signals.timing.pace import Pace
from sensorgraph.signals.timing.pauses import PauseLimits


@dataclass(frozen=True)
class Preparation:
    signals: Signals
    read: ReadSettings  # how the history's files were read
    timing: Timing
    stillness: FrozenFeedLimits
    stuck: StuckLimits
    scaler: Scaler  # of the signals' columns
    period: tuple[Moment, Moment]  # the first and last row of the training data
    ranges: Sequence[Sequence[float]]  # of each column in the training data
    # If the history ended in rows that were set aside as unusual: the level of each column that was
    # then outside its range.
    final_levels: Sequence[float | None] = ()
    habits: Habits = field(default_factory=Habits)
    pauses: PauseLimits = field(default_factory=PauseLimits)
    learned_verdicts: LearnedVerdicts = field(default_factory=dict)
    # what people saw of the brief incidents that they dismissed. It reports none that are alike
    dismissals: Sequence[Json] = ()
    sensor_settings: dict[str, SensorSettings] = field(default_factory=dict)
    months: Sequence[int] | None = None  # that the training data covers, if they are known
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

    @cached_property
    def limits(self) -> dict[int, Limits]:
        """Those that the user has set, by sensor."""
        settings = map(self.settings_of, self.sensors)
        return {sensor: own.limits for sensor, own in enumerate(settings) if own.limits}

    def habit_stream(self) -> HabitStream:
        return HabitStream(self.habits, self.signals, self.scaler, self.pace.step)

    def settings_of(self, sensor: str) -> SensorSettings:
        return self.sensor_settings.get(sensor) or SensorSettings()

    def to_json(self) -> Json:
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
            "is_borrowed": self.is_borrowed,
            "period": self.period,
            "months": self.months,
            "ranges": self.ranges,
            "final_levels": list(self.final_levels),
            "obeyed": verdicts_to_json(self.learned_verdicts),
            "dismissals": list(self.dismissals),
            "habits": self.habits.to_json(),
            "pauses": asdict(self.pauses),
            "scaler": {
                name: np.where(np.isnan(a), np.array(None), a).tolist()
                for name, a in vars(self.scaler).items()
            },
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Preparation":
        scaler = {name: np.array(values, float) for name, values in stored["scaler"].items()}
        return cls(
            signals=Signals.from_json(stored),
            read=ReadSettings.parse(stored["read"]),
            timing=Timing.parse(stored["timing"]),
            stillness=FrozenFeedLimits(**stored["stillness"]),
            stuck=StuckLimits(**stored["stuck"]),
            scaler=Scaler(**scaler),
            period=tuple(stored["period"]),
            months=stored["months"],
            ranges=stored["ranges"],
            final_levels=stored["final_levels"],
            habits=Habits.from_json(stored["habits"]),
            pauses=PauseLimits(**stored["pauses"]),
            learned_verdicts=verdicts_from_json(stored["obeyed"]),
            dismissals=stored["dismissals"],
            sensor_settings={
                name: SensorSettings.parse(settings)
                for name, settings in stored["sensor_settings"].items()
            },
            is_borrowed=stored["is_borrowed"],
        )
