"""Advise on the setup from the history: likely inputs, redundant sensors and recurring faults."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sensorgraph.core.arrays import thinned
from sensorgraph.core.errors import counted, listed
from sensorgraph.core.stretches import RECURRENCE
from sensorgraph.core.types import Array
from sensorgraph.signals.sensors import likely_inputs
from sensorgraph.training_data.survey import Survey

SAMPLE_ROWS = 5_000
LEAST_ROWS = 200
LEAST_VALUES = 10  # a sensor with fewer is a switch, which many others may repeat
REDUNDANT = 0.01  # of a sensor's standard deviation, that its formula leaves unexplained
# Partial correlations with the next row. A driver leads another sensor, and none leads it.
LEADS, IS_LED = 0.3, 0.15
RELATED, TWIN = 0.5, 0.98  # correlations
SHOWN = 5  # pieces of advice of one kind


@dataclass(frozen=True)
class Advice:
    kind: Literal["input", "redundant", "recurring"]
    sensors: Sequence[str]  # that it is about
    text: str


def advise(survey: Survey, inputs: Collection[str] = ()) -> list[Advice]:
    """Give advice on a surveyed history, in which some sensors are already named as `inputs`."""
    signals = survey.signals
    rows = thinned(np.arange(2, len(survey.rows)), SAMPLE_ROWS)
    lagged = np.array([survey.rows.values[rows - lag] for lag in range(3)], float)
    chosen = [
        column
        for column, sensor in enumerate(signals.sensors)
        if signals.kind(sensor).is_linear
        and np.isnan(lagged[0, :, column]).mean() < 0.1
        and len(np.unique(lagged[0, :, column])) > LEAST_VALUES
    ]
    lagged = lagged[:, :, chosen]
    lagged = lagged[:, ~np.isnan(lagged).any((0, 2))]
    names = [signals.sensors[column] for column in chosen]

    is_enough = lagged.shape[1] >= LEAST_ROWS and len(names) > 1 and np.ptp(lagged, axis=1).all()
    drivers = _drivers(lagged, names) if is_enough else {}
    redundant = list(_redundant(lagged[0], names)) if is_enough else []
    return [
        *_about_inputs(signals.sensors, drivers, inputs),
        *redundant[:SHOWN],
        *list(_recurring(survey))[:SHOWN],
    ]


def _about_inputs(
    sensors: Sequence[str], drivers: dict[str, str], inputs: Collection[str]
) -> Iterator[Advice]:
    how = "An input explains the others and is never blamed: set `role: input` under `sensors`."
    by_name = [name for name in likely_inputs(sensors) if name not in inputs]
    if by_name and len(by_name) + len(inputs) < len(sensors):
        text = f"By name, {listed(by_name)} may be the weather, demand or a set point. {how}"
        yield Advice("input", by_name, text)
    leading = [name for name in drivers if name not in inputs and name not in by_name]
    for name in leading[:SHOWN]:
        text = (
            f"{name!r} moves before {drivers[name]!r}, and no sensor moves before it. "
            f"If the machine does not control it, it is an input. {how}"
        )
        yield Advice("input", [name], text)


def _drivers(lagged: Array, names: Sequence[str]) -> dict[str, str]:
    """Find the sensors that lead another and follow none, as in a Granger test.

    Args:
        lagged: [3, rows, sensors] some rows, and those one and two before them.
        names: Of the sensors.

    Returns:
        For each driver, the sensor that it leads most clearly.
    """
    standard = (lagged - lagged.mean(1, keepdims=True)) / lagged.std(1, keepdims=True)
    count = standard.shape[1]
    gram = standard[1].T @ standard[1] / count
    with_second = standard[2].T @ standard[1] / count
    with_present = standard[0].T @ standard[1] / count
    leads = np.zeros(gram.shape)  # [follower, leader]
    for target in range(len(names)):
        own = standard[:, :, target]
        covariance = own @ own.T / count
        inverse = np.linalg.pinv(covariance[1:, 1:])
        with_past = np.array([gram[target], with_second[target]])
        slopes = inverse @ covariance[0, 1:]
        left_of_target = 1 - covariance[0, 1:] @ slopes
        left_of_others = 1 - (with_past * (inverse @ with_past)).sum(0)
        shared = with_present[target] - slopes @ with_past
        leads[target] = np.abs(shared) / np.sqrt((left_of_target * left_of_others).clip(1e-9))
    np.fill_diagonal(gram, 0)
    leads *= np.abs(gram) > RELATED
    is_driver = (leads.max(0) > LEADS) & (leads.max(1) < IS_LED)
    # Of two twins that both lead, such as the sun and the power, the data cannot say which drives.
    is_driver &= ~((np.abs(gram) > TWIN) & (leads.max(1) < LEADS)).any(1)
    followers = leads.argmax(0).tolist()
    return {name: names[led] for name, led, drives in zip(names, followers, is_driver) if drives}


def _redundant(values: Array, names: Sequence[str]) -> Iterator[Advice]:
    """Find the sensors that are a multiple of another, or a sum or a product of two."""
    reported: set[int] = set()
    for target in reversed(range(len(names))):
        sources = _formula(values, target)
        if sources and not reported.intersection(sources):
            reported.add(target)
            others = " and ".join(repr(names[source]) for source in sources)
            how = "repeats" if len(sources) == 1 else "is computed from"
            text = (
                f"{names[target]!r} {how} {others}. When they fail together, each makes the other "
                "look normal. Name the machine's inputs, or leave it out with `read.ignore`."
            )
            yield Advice("redundant", [names[target], *(names[source] for source in sources)], text)


def _formula(values: Array, target: int) -> list[int]:
    """Return the one or two columns that give a column all but exactly, if any do."""
    centred = values - values.mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    fits = np.abs(centred[:, target] @ centred) / lengths
    fits[target] = 0
    first = int(fits.argmax())
    unexplained = REDUNDANT * lengths[target]
    if lengths[target] ** 2 - fits[first] ** 2 < unexplained**2:
        return [first]

    def without_first(columns: Array) -> Array:
        columns = columns - columns.mean(0)
        along = centred[:, first] / lengths[first]
        return np.asarray(columns - np.outer(along, along @ columns))

    rest = without_first(values[:, [target]])[:, 0]
    for terms in (values, values * values[:, [first]]):
        terms = without_first(terms)
        fits = np.abs(rest @ terms) / (np.linalg.norm(terms, axis=0) + 1e-9 * lengths)
        fits[[target, first]] = 0
        if rest @ rest - fits.max() ** 2 < unexplained**2:
            return [first, int(fits.argmax())]
    return []


def _recurring(survey: Survey) -> Iterator[Advice]:
    """Name the sensors that were unusual again and again."""
    for sensor, periods in sorted(survey.screen.recurring.items(), key=lambda item: -len(item[1])):
        start, end = periods[-1]
        text = (
            f"{sensor!r} was unusual in the same way {counted(len(periods), 'time')}, last from "
            f"{start} to {end}. That is learned as normal. If it is a fault, list those periods in "
            "`prepare.exclude`."
        )
        yield Advice("recurring", [sensor], text)
    leads = [finding.sensors[0] for finding in survey.screen.findings if finding.sensors]
    for sensor in dict.fromkeys(leads):
        if leads.count(sensor) >= RECURRENCE:
            text = (
                f"{sensor!r} had readings set aside on {leads.count(sensor)} occasions. Expect an "
                "incident each time that this happens again."
            )
            yield Advice("recurring", [sensor], text)
