"""Small planted faults on each real machine, and under conditions that the scorecard leaves out."""

from collections.abc import Iterator
from functools import partial
from itertools import permutations
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.protocols import field
from benchmarks.protocols.planted import measure_borrowed, measure_small_faults

BORROWED_DAYS = 3
LATER_YEARS = {
    "district_heating/L17": (3, 4),
    "district_heating/L4": (3, 4),
    "gas_turbine/unit": (3, 4),
}
TITLES = {
    "default/haute_borne": "Two wind turbines",
    "default/district_heating": "Three heating substations",
    "default/gas_turbine": "A gas turbine",
    "inputs": "These six, with the weather and the supply named as inputs",
    "borrowed": "Turbines and substations, with three days and a sister's model",
    "later": "The third and fourth years of three machines",
    "default/ett": "A power transformer",
    "default/transformer_iot": "A distribution transformer, with 120 days of history",
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    measure = partial(measure_small_faults, data, seed=seed)
    for machine in (*field.MACHINES, field.POWER_TRANSFORMER, field.DISTRIBUTION_TRANSFORMER):
        yield Job(f"default/{machine}", "fusion", partial(measure, machine))
    for machine in field.MACHINES:
        yield Job(f"inputs/{machine}", "fusion", partial(measure, machine, names_inputs=True))
    for machine, years in LATER_YEARS.items():
        for year in years:
            yield Job(f"later/{machine}/{year}", "fusion", partial(measure, machine, year=year))
    for machine, sister in permutations(field.MACHINES, 2):
        if field.kind_of(machine) is field.kind_of(sister):
            borrowed = partial(measure_borrowed, data, machine, sister, BORROWED_DAYS, seed)
            yield Job(f"borrowed/{machine}/like {Path(sister).name}", "fusion", borrowed)


def tables(results: Results) -> Iterator[Table]:
    formats = {"small found": ".0%", "chance small found": ".0%", "a month": ".2f", "open": ".0%"}
    rows = [
        [title, *(results.of(case).cell(**{name: spec}) for name, spec in formats.items())]
        for case, title in TITLES.items()
    ]
    yield Table("machines", ["", "Found", "By chance", "Incidents a month", "Open"], rows)


SUITE = Suite("What do inputs, a sister's model and an ageing model do?", jobs, tables)
