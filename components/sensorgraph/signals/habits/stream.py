"""Apply a model's habits to one stream of rows."""

from sensorgraph.core.types import Array
from sensorgraph.signals.habits.habits import HabitRows, Habits
from sensorgraph.signals.habits.shapes import ShapeStream
from sensorgraph.signals.habits.transitions import OccasionStream
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.scaling.scaler import Scaler


class HabitStream:
    STATE = ("shapes", "occasions")

    def __init__(self, habits: Habits, signals: Signals, scaler: Scaler, step: int) -> None:
        self.span = scaler.span
        self.routines = [
            (signals.quantities.index(profile.target), profile) for profile in habits.profiles
        ]
        self.shapes = ShapeStream(habits.shapes)
        self.occasions = OccasionStream(habits.switches, habits.profiles, step)

    def reset(self) -> None:
        """Begin a new segment."""
        self.shapes.reset()

    def push(self, times: Array | None, scaled: Array, missing: Array) -> tuple[Array, HabitRows]:
        """Return some scaled rows without the routines, and what the habits say about them."""
        plain = self.add_routines(times, scaled, sign=-1)
        distances = self.shapes.push(plain, missing) if self.shapes.shapes else scaled[:, :0]
        return plain, HabitRows(distances, self.occasions.push(times, plain))

    def add_routines(self, times: Array | None, scaled: Array, sign: int = 1) -> Array:
        """Add the routines to some scaled rows, or with a `sign` of -1 take them off."""
        if not self.routines or times is None:
            return scaled
        scaled = scaled.copy()
        for column, profile in self.routines:
            scaled[:, column] += sign * profile.at(times) / self.span[column]
        return scaled
