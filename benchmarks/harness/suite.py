"""The types that a suite is made of."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

from benchmarks.harness.tables import Table

Figures = Mapping[str, float | None]  # None where a figure is not defined


@dataclass(frozen=True)
class Job:
    """One measurement.

    Args:
        case: What is measured on, from the general to the particular, such as `smd/machine-1-6`.
        variant: What is measured, such as a detector.
        measure: A function of a protocol with all of its arguments. It returns `Figures`.
    """

    case: str
    variant: str
    measure: partial[Figures]


@dataclass(frozen=True)
class Result:
    case: str
    variant: str
    seed: int
    figures: Figures


@dataclass(frozen=True)
class Results:
    """Finished measurements, to be selected and averaged."""

    results: Sequence[Result] = ()

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def of(self, *cases: str, variant: str | None = None) -> "Results":
        """Select one variant, and some cases with all the cases below them."""
        prefixes = tuple(f"{case}/" for case in cases) or ("",)
        return Results(
            [
                result
                for result in self.results
                if f"{result.case}/".startswith(prefixes) and variant in (None, result.variant)
            ]
        )

    def values(self, figure: str) -> list[float]:
        values = (result.figures.get(figure) for result in self.results)
        return [value for value in values if value is not None]

    def mean(self, figure: str) -> float | None:
        return mean_of(self.values(figure))

    def cell(self, **formats: str) -> str:
        """Format the means of some figures, as in `cell(f1=".2f", recall=".0%")`."""
        return " / ".join(formatted(self.mean(figure), spec) for figure, spec in formats.items())

    def cases(self) -> list[str]:
        return list(dict.fromkeys(result.case for result in self.results))

    def variants(self) -> list[str]:
        return list(dict.fromkeys(result.variant for result in self.results))


@dataclass(frozen=True)
class Suite:
    """A set of measurements, and the tables that are made of them.

    Args:
        summary: The question that it answers.
        jobs: Lists its jobs, given the folder of data and a seed.
        tables: Makes its tables. They must cope with missing results.
        seeds: The number of seeds, unless the command gives another.
        is_timed: Whether it measures time. Each job then runs alone, in a new process that may use
            every core.
    """

    summary: str
    jobs: Callable[[Path, int], Iterable[Job]]
    tables: Callable[[Results], Iterable[Table]]
    seeds: int = 1
    is_timed: bool = False


def mean_of(values: Iterable[float | None]) -> float | None:
    """Return the mean of the values that are defined, if there are any."""
    defined = [value for value in values if value is not None]
    return fmean(defined) if defined else None


def formatted(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
