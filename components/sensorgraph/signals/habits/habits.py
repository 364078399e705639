"""A model's habits, their stored form, and what they say about a stream of rows."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from sensorgraph.core.storage import pack_arrays, unpack_arrays
from sensorgraph.core.types import Array, Json
from sensorgraph.signals.habit_sources import HabitSource, Profile, source_from_json
from sensorgraph.signals.habits.routines import Jump, Routine
from sensorgraph.signals.habits.shapes import Shape
from sensorgraph.signals.habits.transitions import NONE, Switch


@dataclass(frozen=True)
class Habits:
    """The habits that a detector is spared or helped with, and those that serve as sources."""

    routines: Sequence[Routine] = ()
    switches: Sequence[Switch] = ()
    shapes: Sequence[Shape] = ()
    responding: Sequence[int] = ()  # columns that follow another's past, which no detector sees
    # delays and smooth profiles, which the relation network may take as sources
    candidates: Sequence[HabitSource] = ()

    @property
    def profiles(self) -> list[Profile]:
        return [routine.profile for routine in self.routines]

    @property
    def error_columns(self) -> Array:
        """The column of each of `HabitRows.errors`: those of the shapes, then the responding."""
        return np.array([*(shape.column for shape in self.shapes), *self.responding], int)

    def to_json(self) -> Json:
        shapes = [
            vars(shape) | {"courses": pack_arrays({"courses": shape.courses})}
            for shape in self.shapes
        ]
        lists = {
            name: [asdict(one) for one in getattr(self, name)]
            for name in ("routines", "switches", "candidates")
        }
        return lists | {"shapes": shapes, "responding": list(self.responding)}

    @classmethod
    def from_json(cls, stored: Json) -> "Habits":
        routines = []
        for routine in stored["routines"]:
            profile = source_from_json(routine["profile"])
            assert isinstance(profile, Profile)
            routines.append(Routine(profile, [Jump(**jump) for jump in routine["jumps"]]))
        shapes = [
            Shape(one["column"], one["usual"], unpack_arrays(one["courses"])["courses"])
            for one in stored["shapes"]
        ]
        return cls(
            routines,
            [Switch(**switch) for switch in stored["switches"]],
            shapes,
            stored["responding"],
            [source_from_json(source) for source in stored["candidates"]],
        )


@dataclass(frozen=True)
class HabitRows:
    """What the habits say about some rows."""

    errors: Array  # [rows, `Habits.error_columns`]; about 1 in a rare normal row
    occasions: Array  # [rows]

    @classmethod
    def none(cls, rows: int) -> "HabitRows":
        return cls(np.empty((rows, 0), np.float32), np.full(rows, NONE))

    def take(self, rows: Array | slice) -> "HabitRows":
        return HabitRows(self.errors[rows], self.occasions[rows])
