"""Angles, for which 359° lies beside 1°."""

import re
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.names import key
from sensorgraph.core.types import Array
from sensorgraph.signals.kinds.measurement import Measurement

DEGREES, RADIANS = 360.0, 2 * np.pi
# What may follow the telling word: a height, a boom's side, a statistic or the unit.
DETAILS = r"([\W_\d]+(m|[nesw]{1,3}|avg|mean|average|true|d1|wvt))*[\W_\d]*((deg|degrees|grad)\W*)?"
NAMED = re.compile(
    rf".*(direction|richtung|wind.?dir|(?<![a-z])w?dir|(?<![a-z])wd|yaw|heading|azimuth|angle){DETAILS}"
)
# from north. One on a nacelle scatters around zero, like any measurement
VANE = re.compile(rf".*vane{DETAILS}")
LEAST_WRAPS = 2
SLACK = 1e-3  # of a turn, for 2π written as 6.29 or 360 as 360.1
WRAP_STEPS = 3  # a true wrap is an ordinary step once it is undone; this many leaves room for noise
# of a turn, either side of the centre: then the cut opposite is far from any normal reading
SECTOR = 0.25
# The centre is one of so many points of the compass. Each retraining then encodes the angle alike,
# and a reference that is handed on can still read it.
COMPASS_POINTS = 8


@dataclass(frozen=True)
class Angle(Measurement):
    """An angle. One that keeps to a sector is measured from its centre.

    One that goes round is a sine and a cosine.
    """

    name = "angle"
    is_linear = False

    turn: float
    start: float  # readings run from here through one turn
    centre: float
    goes_round: bool

    @staticmethod
    def fits(sensor: str, known: Array) -> bool:
        is_named = NAMED.fullmatch(key(sensor)) or (
            VANE.fullmatch(key(sensor)) and known.min() >= 0
        )
        if is_named and _within_a_turn(known, DEGREES) and np.abs(known).max() > 2 * RADIANS:
            return True
        return any(
            _within_a_turn(known, turn) and _wraps(known, turn) for turn in (DEGREES, RADIANS)
        )

    @classmethod
    def fit(cls, known: Array) -> "Angle":
        turn = (
            RADIANS if _within_a_turn(known, RADIANS) and np.ptp(known) > 0.9 * RADIANS else DEGREES
        )
        centre = float(np.angle(np.exp(2j * np.pi * known / turn).mean()) * turn / (2 * np.pi))
        reach = np.quantile(np.abs(_wrapped(known - centre, turn)), 0.999)
        goes_round = bool(reach > SECTOR * turn)
        point = 0 if goes_round else round(COMPASS_POINTS * centre / turn) % COMPASS_POINTS
        return cls(
            turn=turn,
            start=-turn / 2 if known.min() < -SLACK * turn else 0.0,
            centre=point * turn / COMPASS_POINTS,
            goes_round=goes_round,
        )

    @property
    def width(self) -> int:
        return 2 if self.goes_round else 1

    @property
    def parts(self) -> list[str]:
        return [
            f" {part} {self.centre}"
            for part in (("sine from", "cosine from") if self.goes_round else ("from",))
        ]

    def encode(self, readings: Array) -> Array:
        from_centre = _wrapped(readings - self.centre, self.turn)
        if not self.goes_round:
            return from_centre[:, None]
        radians = from_centre * 2 * np.pi / self.turn
        return np.column_stack([np.sin(radians), np.cos(radians)])

    def decode(self, columns: Array) -> Array:
        from_centre = columns[:, 0]
        if self.goes_round:
            from_centre = np.arctan2(columns[:, 0], columns[:, 1]) * self.turn / (2 * np.pi)
        return (from_centre + self.centre - self.start) % self.turn + self.start

    def difference(self, observed: float, expected: float) -> float:
        return float(_wrapped(np.array(observed - expected), self.turn))

    def describe(self) -> str:
        return f"an angle in {'degrees' if self.turn == DEGREES else 'radians'}"


def _wrapped(angles: Array, turn: float) -> Array:
    return (angles + turn / 2) % turn - turn / 2


def _within_a_turn(known: Array, turn: float) -> bool:
    low, high = known.min() / turn, known.max() / turn
    return bool(
        (low >= -SLACK and high <= 1 + SLACK) or (low >= -0.5 - SLACK and high <= 0.5 + SLACK)
    )


def _wraps(known: Array, turn: float) -> bool:
    """Return whether readings wrap around.

    Unlike a load that switches between 0 and 350, an angle moves at both ends, and crosses in a
    usual step.
    """
    steps = np.diff(known)
    jumps = np.abs(steps) > turn / 2
    ordinary = np.abs(steps[~jumps & (steps != 0)])
    if jumps.sum() < LEAST_WRAPS or not len(ordinary) or np.ptp(known) < 0.95 * turn:
        return False
    crossing = np.median(np.abs(_wrapped(steps[jumps], turn)))
    low_end, high_end = known[known < known.min() + turn / 4], known[known > known.max() - turn / 4]
    both_ends_move = all(
        np.unique(end, return_counts=True)[1].max() < len(end) / 2 for end in (low_end, high_end)
    )
    return (
        bool(crossing < min(WRAP_STEPS * np.quantile(ordinary, 0.75), turn / 10)) and both_ends_move
    )
