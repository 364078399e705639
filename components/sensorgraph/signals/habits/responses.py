"""Propose sources that would explain what the other columns' present readings leave over: delays,
and the calendar.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sensorgraph.core.arrays import TINY, forward_selection, thinned
from sensorgraph.core.ewma import smooth
from sensorgraph.core.time import HOUR
from sensorgraph.core.types import Array
from sensorgraph.signals.habit_sources import HabitSource, Profile, Response
from sensorgraph.signals.history import History
from sensorgraph.signals.scaling.scaler import NOISE_FLOOR
from sensorgraph.signals.timing.calendar import Calendar, Cycle

SEARCHED_CELLS, SAMPLE_ROWS = 3_000_000, 2_000  # the newest cells, and a sample of their rows
LONGEST = 12 * HOUR  # a longer delay would stand in for the calendar
LEAST_SPANS = 30  # of a delay or a lag, that the history must hold
MOST_TARGETS = 32  # the most promising ones. Each costs time in every row
PROMISING = 0.15  # of the variance that is left, which a source must explain to be tried
FOLDS = 4
PRESENT_SOURCES, RIDGE = 10, 1e-4


def find_habit_sources(
    history: History, allowed: Array, zone: str | None
) -> dict[HabitSource, float]:
    """Propose responses and smooth profiles, each with the share of the rest that it explains."""
    history = history.take(slice(-max(SEARCHED_CELLS // len(history.columns), SAMPLE_ROWS), None))
    longest = min(max(LONGEST // history.step, 12), len(history.times) // LEAST_SPANS)
    if longest < 2:
        return {}
    search = _Search(history, allowed, longest, history.step if history.is_timed else None)
    responses = dict(search.responses())
    # A cause can be worked out from its slow effect's last step, but it does not follow that
    # effect.
    reach = {(response.source, response.target): response.reach for response in responses}
    causes = {
        target for (source, target), rows in reach.items() if reach.get((target, source), 0) > rows
    }
    proposed: dict[HabitSource, float] = {
        response: share for response, share in responses.items() if response.target not in causes
    }
    if history.is_timed:
        proposed.update(search.profiles(zone))
    return proposed


class _Search:
    """Searches with linear fits on a sample of rows."""

    def __init__(self, history: History, allowed: Array, longest: int, step: int | None) -> None:
        self.history, self.allowed, self.longest, self.step = history, allowed, longest, step
        rows = np.arange(2 * longest, len(history))
        complete = rows[~np.isnan(history.scaled[rows]).any(1)]
        self.rows = thinned(
            complete if len(complete) >= LEAST_SPANS * longest else rows, SAMPLE_ROWS
        )
        held = np.nan_to_num(history.held().scaled)
        self.centred = held - held[self.rows].mean(0)
        self.present = self.centred[self.rows]
        unit = self.present / (self.present.std(0) + NOISE_FLOOR)
        correlation = (unit.T @ unit).astype(float) / len(unit)
        self.sources = forward_selection(correlation, allowed, PRESENT_SOURCES, RIDGE)
        self.errors = np.column_stack(
            [self._errors(column, self._basis(column)) for column in range(len(allowed))]
        )

    def responses(self) -> Iterator[tuple[Response, float]]:
        """Yield up to two responses for each of the most promising targets, with their shares."""
        promise, names = self._promise(), self.history.columns
        for target in np.argsort(-promise.max(1), kind="stable")[:MOST_TARGETS].tolist():
            chosen, left = list[Array](), 1.0
            for source in np.argsort(-promise[target], kind="stable")[:2].tolist():
                # a window is wider than an exact delay, and explains less
                if promise[target, source] > PROMISING / 4:
                    share, delay, lag, series = self._best_response(
                        target, source, self._basis(target, *chosen)
                    )
                    if share > PROMISING:
                        chosen.append(series)
                        self.errors[:, target] = self._errors(target, self._basis(target, *chosen))
                        yield (
                            Response(names[target], names[source], delay, lag, self.step),
                            share * left,
                        )
                        left *= 1 - share

    def profiles(self, zone: str | None) -> Iterator[tuple[Profile, float]]:
        """Yield each column's mean error by the hour of the day or the week, and its share."""
        times, best = self.history.times, dict[int, tuple[Profile, float]]()
        fold = np.arange(len(times)) * FOLDS // len(times)
        cycles: tuple[Cycle, ...] = ("day", "week")
        for calendar in (Calendar(cycle, zone) for cycle in cycles):
            if self.history.step > HOUR or times[-1] - times[0] < (FOLDS - 0.1) * calendar.length:
                continue
            hours, positions = calendar.length // HOUR, calendar.place(times)[1]
            hour, own_fold = (positions[self.rows] + HOUR // 2) // HOUR % hours, fold[self.rows]
            sums = np.zeros((FOLDS, hours, self.errors.shape[1]))
            counts = np.zeros((FOLDS, hours, 1))
            np.add.at(sums, (own_fold, hour), self.errors)
            np.add.at(counts, (own_fold, hour), 1)
            held_out = (sums.sum(0) - sums) / (counts.sum(0) - counts + 1)
            shares = 1 - (self.errors - held_out[own_fold, hour]).var(0) / (
                self.errors.var(0) + TINY
            )
            knots, around = np.arange(hours + 1) * HOUR, np.arange(hours + 1) % hours
            for column in np.argsort(-shares, kind="stable")[:MOST_TARGETS].tolist():
                if (
                    self.errors[:, column].any()
                    and shares[column] > best.get(column, (None, 0))[1] + PROMISING
                ):
                    levels = (sums[..., column].sum(0) / (counts[..., 0].sum(0) + 1))[around]
                    in_units = (levels * self.history.span[column]).tolist()
                    profile = Profile(
                        self.history.columns[column],
                        calendar,
                        tuple(knots.tolist()),
                        tuple(in_units),
                    )
                    best[column] = profile, float(shares[column])
        yield from best.values()

    def _basis(self, target: int, *further: Array) -> Array:
        """Return orthonormal columns that span a target's sources."""
        sources = self.sources[target]
        columns = [
            np.ones(len(self.rows), np.float32),
            *self.present[:, sources[sources >= 0]].T,
            *further,
        ]
        return np.asarray(np.linalg.qr(np.column_stack(columns))[0])

    def _errors(self, target: int, basis: Array) -> Array:
        """Return what a basis leaves of a target, with outliers clipped.

        It is zero if that is a trifle.
        """
        errors = self.present[:, target] - basis @ (basis.T @ self.present[:, target])
        limit = np.quantile(np.abs(errors), 0.99)
        return np.asarray(errors.clip(-limit, limit) * (limit > NOISE_FLOOR))

    def _promise(self) -> Array:
        """Estimate the share of each target's errors that some window of each source's past
        explains.
        """
        totals = np.cumsum(self.centred, 0, float)
        errors = self.errors / (np.linalg.norm(self.errors, axis=0) + TINY)
        present = self.present / (np.linalg.norm(self.present, axis=0) + TINY)
        promise, ends = np.zeros(self.allowed.shape, np.float32), _geometric(self.longest + 1)
        for near, far in pairwise(ends):
            past = (totals[self.rows - near] - totals[self.rows - far]).astype(np.float32)
            past -= past.mean(0)
            # what its present reading does not already say
            past -= present * (present * past).sum(0)
            np.maximum(
                promise,
                (errors.T @ (past / (np.linalg.norm(past, axis=0) + TINY))) ** 2,
                out=promise,
            )
        return np.asarray(promise * self.allowed)

    def _best_response(
        self, target: int, source: int, basis: Array
    ) -> tuple[float, int, int, Array]:
        """Return the share of the errors that the best response explains, its delay and lag, and
        its values.
        """
        errors, column = self._errors(target, basis), self.centred[:, source, None].astype(float)
        errors = errors - basis @ (basis.T @ errors)

        def best(lag: int, delays: Array, direction: int = 1) -> tuple[float, int, int, Array]:
            in_order = np.ascontiguousarray(column[::direction])
            averaged = smooth(in_order, in_order[0].copy(), 1 / lag)[::direction, 0].astype(
                np.float32
            )
            past = averaged[(self.rows - direction * delays[:, None]).clip(max=len(column) - 1)]
            new = past - past @ basis @ basis.T
            shares = (new @ errors) ** 2 / (
                ((new**2).sum(1) + 1e-5 * len(errors)) * (errors @ errors) + TINY
            )
            return float(shares.max()), int(delays[shares.argmax()]), lag, past[shares.argmax()]

        lags, coarse = _geometric(self.longest).tolist(), np.append(0, _geometric(self.longest))
        exact = best(
            1, np.array([1 + self._strongest_delay(errors, column[:, 0])]).clip(max=self.longest)
        )
        _, delay, lag, _ = max(
            [exact, *(best(lag, coarse) for lag in lags[::2])], key=lambda found: found[0]
        )
        near = np.unique(
            np.append(np.linspace(0.7, 1.4, 15) * delay, delay + np.arange(-2, 3))
            .round()
            .clip(0, self.longest)
        )
        nearby = lags[max(lags.index(lag) - 2, 0) : lags.index(lag) + 3]
        share, delay, lag, past = max(
            (best(lag, near.astype(int)) for lag in nearby), key=lambda found: found[0]
        )
        # What the source's future explains in the same way is a shared trend, or noise averaged
        # away.
        mirrored, _, _, future = best(lag, np.array([delay]), direction=-1)
        is_alike = share < 2 * mirrored and (past @ errors) * (future @ errors) > 0
        return share * (not is_alike), delay, lag, past

    def _strongest_delay(self, errors: Array, source: Array) -> int:
        """Find the peak of the cross-correlation, less 1. A restless source has a narrow one."""
        placed, size = np.zeros(len(source)), 1 << (len(source) + self.longest).bit_length()
        placed[self.rows] = errors
        products = np.fft.irfft(np.fft.rfft(placed, size) * np.fft.rfft(source, size).conj())
        return int(np.abs(products[1 : self.longest + 1]).argmax())


def _geometric(most: int) -> Array:
    """Return whole numbers from 1 to `most`, about two in each doubling."""
    return np.unique(np.geomspace(1, most, 2 * most.bit_length()).round().astype(int))
