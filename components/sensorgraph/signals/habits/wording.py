"""Say which habits a model has."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sensorgraph.core.time import UNITS
from sensorgraph.signals.habit_sources import HabitSource, Response
from sensorgraph.signals.habits.habits import Habits
from sensorgraph.signals.kinds.signals import Signals

NAMED_JUMPS = 4


def describe_habits(habits: Habits, sources: Sequence[HabitSource], signals: Signals) -> list[str]:
    """Return a sentence for each habit."""
    sensor_of = dict(zip(signals.quantities, signals.columns))
    said = list(_routines(habits, signals))
    of_routines = [(profile.target, profile.calendar) for profile in habits.profiles]
    for source in sources:
        if isinstance(source, Response):
            said.append(
                f"{sensor_of[source.target]} follows {sensor_of[source.source]} {_response(source)}"
            )
        elif (source.target, source.calendar) not in of_routines:
            said.append(
                f"{sensor_of[source.target]} varies with the time of the {source.calendar.cycle}"
            )
    said += [
        f"{signals.columns[one.column]} switched between two states {one.times:,} times"
        for one in habits.switches
    ]
    for column, growth in signals.growths.items():
        said.append(
            f"{signals.columns[column]} {'grows' if growth.pace > 0 else 'falls'} by "
            f"{abs(growth.pace):.3g} a day"
        )
    if shaped := list(dict.fromkeys(signals.columns[shape.column] for shape in habits.shapes)):
        said.append(f"the shape of {', '.join(shaped)} is compared with the history's")
    return list(dict.fromkeys(said))


def _routines(habits: Habits, signals: Signals) -> Iterator[str]:
    sensors = defaultdict[str, list[str]](list)
    for routine in [routine for routine in habits.routines if routine.jumps]:
        jumps = [routine.what(jump) for jump in routine.jumps]
        rarest = routine.how_often(min(routine.jumps, key=lambda jump: jump.seen / jump.turns))
        more = f" and {len(jumps) - NAMED_JUMPS} more" * (len(jumps) > NAMED_JUMPS)
        sensor = signals.columns[signals.quantities.index(routine.profile.target)]
        sensors[f"a {', a '.join(jumps[:NAMED_JUMPS])}{more}, {rarest}"].append(sensor)
    for what, names in sensors.items():
        yield f"{', '.join(dict.fromkeys(names))}: {what}"


def _response(response: Response) -> str:
    delay, lag = (_duration(rows, response.step) for rows in (response.delay, response.lag))
    parts = [f"{delay} later"] * (response.delay > 0) + [f"with a time constant of {lag}"] * (
        response.lag > 1
    )
    return ", ".join(parts)


def _duration(rows: int, step: int | None) -> str:
    if step is None:
        return f"{rows} row{'s' * (rows > 1)}"
    unit = next((name for name in ("d", "h", "min") if rows * step >= 2 * UNITS[name]), "s")
    return f"{rows * step / UNITS[unit]:.3g} {unit}"
