"""What a user knows about the sensors: the `sensors` section of params.yaml."""

import difflib
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat, model_validator

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.names import key
from sensorgraph.core.settings import Settings
from sensorgraph.core.types import Array

# Whole words of a name that point to the weather, to demand or to a set point.
INPUT_WORDS = re.compile(
    r"\b(amb(ient)?|outdoor|outside|weather|wind( ?(speed|dir(ection)?))?|irradia(nce|tion)"
    r"|radiation|humidity|rain(fall)?|barometer|barometric|demand|requests|set ?point|sp"
    r"|ref(erence)?|target|limit|command|cmd)\b"
)


class Limits(Settings):
    """The readings beyond which a sensor is critical, in its own units."""

    low: FiniteFloat | None = None
    high: FiniteFloat | None = None

    @model_validator(mode="after")
    def _leave_a_range(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError(
                f"the low limit {self.low:g} is not under the high limit {self.high:g}"
            )
        return self

    def are_crossed_by(self, readings: Array) -> Array:
        # A reading that equals its limit must not pass it by being stored with fewer digits.
        is_crossed = np.zeros(len(readings), bool)
        for limit, sign in ((self.low, -1), (self.high, 1)):
            if limit is not None:
                is_crossed |= (sign * (readings - limit) > 0) & (readings != np.float32(limit))
        return is_crossed

    def towards(self, direction: float) -> float | None:
        """Return the high limit for a positive direction, and otherwise the low one."""
        return self.high if direction > 0 else self.low


class SensorSettings(Settings):
    role: Literal["input", "output"] = "output"  # an input explains others, and is never blamed
    unit: str | None = Field(None, max_length=40)
    direction: Literal["both", "up", "down"] = "both"  # in which a deviation matters
    least_change: float = Field(0, ge=0)  # that matters, in the sensor's own units
    limits: Limits | None = None
    formerly: str | list[str] = []  # names under which older files and models have it

    @property
    def is_choosy(self) -> bool:
        """Whether some changes of the sensor do not matter."""
        return self.direction != "both" or self.least_change > 0

    def cares_about(self, change: float, directed: bool = True) -> bool:
        """Return whether a change matters.

        One of the scatter is not `directed`, and an unknown one always matters.
        """
        is_wrong_way = directed and change * {"both": 0, "up": 1, "down": -1}[self.direction] < 0
        return not (is_wrong_way or abs(change) < self.least_change)


class SensorsSection(Settings):
    sensors: dict[str, SensorSettings | None] = {}  # by name or glob

    @property
    def renamed(self) -> dict[str, str]:
        """The present name for each former one."""
        return dict(self._former_and_present())

    def _former_and_present(self) -> list[tuple[str, str]]:
        given = {name: own.formerly for name, own in self.sensors.items() if own}
        return [
            (former, name)
            for name, own in given.items()
            for former in ([own] if isinstance(own, str) else own)
        ]

    @model_validator(mode="after")
    def _one_present_name(self) -> Self:
        pairs = self._former_and_present()
        for former, name in pairs:
            if set("*?") & set(name):
                raise ValueError(
                    f"sensors: {name!r} is a glob, and `formerly` needs one sensor's name"
                )
            if sum(key(former) == key(other) for pair in pairs for other in pair) > 1:
                raise ValueError(
                    f"sensors: {former!r} is named twice. "
                    "List all former names under the present one"
                )
        return self


def settings_by_sensor(
    given: Mapping[str, SensorSettings | None], sensors: Sequence[str]
) -> dict[str, SensorSettings]:
    """Apply each entry to the sensors that it matches.

    A later glob beats an earlier one, and a name beats both.
    """
    spelling = {key(sensor): sensor for sensor in sensors}
    merged: dict[str, dict[str, object]] = {}
    for pattern, settings in sorted(given.items(), key=lambda entry: key(entry[0]) in spelling):
        if settings is None:
            continue
        names = (
            [key(pattern)]
            if key(pattern) in spelling
            else [n for n in spelling if fnmatchcase(n, key(pattern))]
        )
        if not names and not set("*?") & set(pattern):
            close = difflib.get_close_matches(key(pattern), spelling, n=1)
            hint = (
                f"Did you mean {spelling[close[0]]!r}?"
                if close
                else "Use the names that `inspect` shows."
            )
            raise SensorgraphError(f"sensors: unknown sensor {pattern!r}. {hint}")
        for name in names:
            merged.setdefault(spelling[name], {}).update(settings.model_dump(exclude_unset=True))
    by_sensor = {sensor: SensorSettings.parse(fields) for sensor, fields in merged.items()}
    if sum(settings.role == "input" for settings in by_sensor.values()) == len(sensors):
        raise SensorgraphError(
            "sensors: every sensor is an input, so there is none to watch. Take `role` off some."
        )
    return by_sensor


def likely_inputs(sensors: Sequence[str]) -> list[str]:
    """Guess from their names which sensors are inputs."""

    def words_of(name: str) -> str:
        return re.sub(r"[\W_\d]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()

    return [sensor for sensor in sensors if INPUT_WORDS.search(words_of(sensor))]
