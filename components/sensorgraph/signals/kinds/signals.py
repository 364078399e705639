"""An asset's sensors, each with its kind, and the columns that they become.

Column i is sensor i. A kind that needs more columns has them after the last sensor's.
"""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np

from sensorgraph.core.readings import Readings
from sensorgraph.core.states import is_code
from sensorgraph.core.types import Array, Json
from sensorgraph.signals.kinds.angle import Angle
from sensorgraph.signals.kinds.counter import Counter
from sensorgraph.signals.kinds.growth import Growth
from sensorgraph.signals.kinds.measurement import Measurement
from sensorgraph.signals.kinds.offset import Offset
from sensorgraph.signals.kinds.state import State

KINDS: dict[str, type[Measurement]] = {
    kind.name: kind for kind in (Angle, Counter, Growth, Offset, State)
}


@dataclass(frozen=True)
class Signals:
    """An asset's sensors, with the kind of each.

    The mappings are by sensor, and leave out the ordinary ones.
    """

    sensors: tuple[str, ...]
    kinds: dict[str, Measurement] = field(default_factory=dict)
    # for how many rows a slow sensor's reading stands
    holds: dict[str, int] = field(default_factory=dict)
    error_codes: dict[str, list[float]] = field(default_factory=dict)
    # the logger has repeatedly written zero for everything, so such a row is no reading
    has_outages: bool = False

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Each column's sensor."""
        further = [sensor for sensor in self.sensors for _ in range(self.kind(sensor).width - 1)]
        return (*self.sensors, *further)

    @cached_property
    def owners(self) -> Array:
        """The index of each column's sensor."""
        index = {sensor: position for position, sensor in enumerate(self.sensors)}
        return np.array([index[sensor] for sensor in self.columns])

    @property
    def other_sensors(self) -> Array:
        """A mask of the pairs of columns that belong to two sensors."""
        return np.asarray(self.owners[:, None] != self.owners)

    @cached_property
    def _special(self) -> list[tuple[int, Array, Measurement]]:
        """For each sensor that is not a plain measurement: its index, its columns and its kind."""
        return [
            (index, np.flatnonzero(self.owners == index), self.kinds[sensor])
            for index, sensor in enumerate(self.sensors)
            if sensor in self.kinds
        ]

    @cached_property
    def counters(self) -> dict[int, Counter]:
        """The counters, by column."""
        return {index: kind for index, _, kind in self._special if isinstance(kind, Counter)}

    @cached_property
    def growths(self) -> dict[int, Growth]:
        """The levels that grow steadily, by column."""
        return {index: kind for index, _, kind in self._special if isinstance(kind, Growth)}

    @cached_property
    def kept_raw(self) -> list[int]:
        """The sensors whose readings their columns lose: a growing level, and a new state."""
        return [index for index, _, kind in self._special if isinstance(kind, Growth | State)]

    @cached_property
    def quantities(self) -> list[str]:
        """A name for what each column holds, which another model's column has only if it holds the
        same.
        """
        names = list(self.columns)
        for index, own, kind in self._special:
            for column, part in zip(own, kind.parts):
                names[column] = self.sensors[index] + part
        return names

    @cached_property
    def origins(self) -> Array:
        """What encoding has taken off each column."""
        kinds = map(self.kind, self.columns)
        return np.array([kind.base if isinstance(kind, Offset) else 0.0 for kind in kinds])

    @cached_property
    def own_dtype(self) -> type:
        """What it takes to hold the sensors' values in their own units."""
        return (
            np.float64
            if any(isinstance(kind, Offset) for kind in self.kinds.values())
            else np.float32
        )

    def kind(self, sensor: str) -> Measurement:
        return self.kinds.get(sensor, Measurement())

    def can_stick(self, column: int) -> bool:
        """Return whether a column's repeated value may be a fault.

        A state's or a steady counter's is none.
        """
        return self.kind(self.columns[column]).has_range and self.columns[column] not in self.holds

    def encode(self, rows: Readings) -> Readings:
        """Turn the sensors' readings into columns.

        They are float32, unless totals need more until they are rates.
        """
        # Rows that were read for another model may hold states where this one knows only numbers.
        words = {
            sensor: [code for code in codes.values() if is_code(np.array(code))]
            for sensor, codes in rows.states.items()
            if not isinstance(self.kind(sensor), State)
        }
        readings = without_codes(rows, self.error_codes | words)
        if self.has_outages:
            is_zero = readings == 0
            is_outage = (is_zero | np.isnan(readings)).all(1) & (is_zero.mean(1) > 0.5)
            readings = np.where(is_outage[:, None], np.nan, readings)
        columns = readings.astype(np.float32, copy=False)
        if self.kinds:
            columns = columns[:, self.owners].astype(
                float if self.counters or self.growths else np.float32, copy=False
            )
            for index, own, kind in self._special:
                columns[:, own] = kind.encode(readings[:, index].astype(float))
        return replace(rows, sensors=self.columns, values=columns)

    def decode(self, columns: Array) -> Array:
        """Turn [rows, columns] back into [rows, sensors], in their own units.

        Rates and paces stay so.
        """
        if not self.kinds:
            return columns
        values: Array = columns[:, : len(self.sensors)].astype(self.own_dtype)
        for index, own, kind in self._special:
            values[:, index] = kind.decode(columns[:, own])
        return values

    def readings(self, columns: Array, raw: Array) -> Array:
        """Decode some rows, with the level of each growing sensor in the place of its pace."""
        readings = self.decode(columns).astype(float)
        for sensor, levels in zip(self.kept_raw, raw.T):
            if sensor in self.growths:
                readings[:, sensor] = np.where(np.isnan(columns[:, sensor]), np.nan, levels)
        return readings

    def difference(self, observed: Array, expected: Array, sensor: str) -> float:
        """Return by how much one sensor exceeds its expectation in a row of columns."""
        values = self.decode(np.array([observed, expected]))[:, self.sensors.index(sensor)]
        return self.kind(sensor).difference(*values.tolist())

    def by_sensor(self, amounts: Array) -> Array:
        """Sum [..., columns] into [..., sensors]."""
        sensors = len(self.sensors)
        summed = amounts[..., :sensors].copy()
        for column in range(sensors, len(self.columns)):
            summed[..., self.owners[column]] += amounts[..., column]
        return summed

    def only(self, sensors: list[str]) -> "Signals":
        return Signals(
            tuple(sensors),
            {name: kind for name, kind in self.kinds.items() if name in sensors},
            {name: rows for name, rows in self.holds.items() if name in sensors},
            {name: codes for name, codes in self.error_codes.items() if name in sensors},
            self.has_outages,
        )

    def describe(self, sensor: str) -> list[str]:
        """Say what sets a sensor apart from a plain measurement."""
        remarks = [self.kinds[sensor].describe()] if sensor in self.kinds else []
        if sensor in self.holds:
            remarks.append(
                f"read seldom, so a reading stands for up to {self.holds[sensor]:,} rows"
            )
        return remarks

    def to_json(self) -> Json:
        kinds = {sensor: {"kind": kind.name, **asdict(kind)} for sensor, kind in self.kinds.items()}
        return {
            "sensors": self.sensors,
            "kinds": kinds,
            "holds": self.holds,
            "error_codes": self.error_codes,
            "has_outages": self.has_outages,
        }

    @classmethod
    def from_json(cls, stored: Json) -> "Signals":
        kinds = {
            sensor: KINDS[fields["kind"]](
                **{name: value for name, value in fields.items() if name != "kind"}
            )
            for sensor, fields in stored["kinds"].items()
        }
        return cls(
            tuple(stored["sensors"]),
            kinds,
            stored["holds"],
            stored["error_codes"],
            stored["has_outages"],
        )


def without_codes(rows: Readings, error_codes: dict[str, list[float]]) -> Array:
    """Return the values, with each sensor's error codes missing."""
    values = rows.values.copy() if error_codes else rows.values
    for sensor, codes in error_codes.items():
        column = values[:, rows.sensors.index(sensor)]
        column[np.isin(column.astype(np.float32), np.array(codes, np.float32))] = np.nan
    return values
