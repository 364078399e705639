"""The one table by which a change of the method is judged."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from benchmarks.harness.suite import Job, Results, Suite, formatted, mean_of
from benchmarks.harness.tables import Table
from benchmarks.protocols import behaviour, forecasts, labelled, logged, planted
from benchmarks.protocols.alerts import LIMITS
from benchmarks.protocols.field import MACHINES
from benchmarks.protocols.public_sets import NINE, SERVERS, entities_of

DETECTOR = "fusion"
BASELINE = "0.3.0"  # the release that is recorded in benchmarks/baselines
HISTORIES = {365: "a year of history", 90: "90 days of history"}
SAMPLED = {"skab": 4, "cranfield": 4}  # one entity in so many. The other sets are whole

# The title and the format of each figure.
FIGURES = {
    "first set found": ("Small faults found, first set", ".0%"),
    "small found": ("Small faults found", ".0%"),
    "short found": ("Short faults found", ".0%"),
    "ramp found": ("Ramps found", ".0%"),
    "several found": ("Faults on several sensors found", ".0%"),
    "several held": ("Faults on several sensors held", ".0%"),
    "large found": ("Very large faults found", ".0%"),
    "large held": ("Very large faults held", ".0%"),
    "a month": ("Incidents a month, untouched", ".2f"),
    "open": ("Normal time under an incident", ".0%"),
    "reported": ("Faults reported", ".0%"),
    "named": ("Right sensor first", ".0%"),
    "held": ("Held until the failure", ".0%"),
    "false": ("False incidents a month", ".1f"),
    "critical": ("Critical 12 hours before the failure", ".0%"),
    "critical while healthy": ("Critical while healthy", ".0%"),
    "warning reported": ("Faults reported as a warning or more", ".0%"),
    "warning false": ("False warnings a month", ".1f"),
    "warning open": ("Normal time under a warning", ".0%"),
    "forecast made": ("Crossings forecast, 30 flights before", ".0%"),
    "forecast error": ("Median error of the time left", ".0%"),
    "forecast held": ("Crossings within the 80% interval", ".0%"),
}
PLANTED_FIGURES = list(FIGURES)[: list(FIGURES).index("reported")]
# The recordings of the last two sets are too short, or too far apart, for a rate to mean much.
LOGGED_FIGURES = {
    "ims_bearings": ["reported", "held", "false", "critical", "critical while healthy"],
    "cmapss": ["reported", "held", "false"],
    "solar_plant1": ["reported", "named", "false"],
    "nab_machine": ["reported", "false"],
    "jumpstarter": [
        "reported",
        "false",
        "open",
        "warning reported",
        "warning false",
        "warning open",
    ],
    "hydraulic_rig": ["named", "open"],
    "petshop": ["named"],
}


def jobs(data: Path, seed: int) -> Iterator[Job]:
    measures = {}
    for days in HISTORIES:
        for machine in MACHINES:
            measures[f"planted/{days}/{machine}"] = partial(planted.measure, data, machine, days)
    for name in LOGGED_FIGURES:
        measures[f"logged/{name}"] = partial(logged.measure, data / "logged" / name)
    for name in NINE:
        for entity in entities_of(data, name)[:: SAMPLED.get(name, 1)]:
            measures[f"public/{entity}"] = partial(labelled.measure, data, entity)
    for case in sorted(behaviour.CASES.iterdir()):
        measures[f"behaviour/{case.name}"] = partial(behaviour.measure, case.name)
    for sensor in forecasts.SENSORS:
        measure = partial(forecasts.measure, data / "logged/cmapss", sensor, seed)
        yield Job(f"forecast/{sensor}", DETECTOR, measure)
    for case, measure in measures.items():
        yield Job(case, DETECTOR, partial(measure, DETECTOR, seed))
        if seed == 0:  # nothing in them is random
            yield Job(case, LIMITS, partial(measure, LIMITS, seed))


def tables(results: Results) -> Iterator[Table]:
    rows = []

    def add(data: str, groups: Sequence[Results], figure: str, title: str, spec: str) -> None:
        """Add a row with a figure's mean over some groups of results, which weigh the same."""
        if not any(groups):
            return
        columns = [
            (DETECTOR, figure),
            (f"baseline {DETECTOR}", figure),
            (LIMITS, figure),
            (DETECTOR, f"chance {figure}"),
        ]
        means = [
            mean_of(group.of(variant=variant).mean(name) for group in groups)
            for variant, name in columns
        ]
        rows.append([data, title, *(formatted(mean, spec) for mean in means)])

    for days, history in HISTORIES.items():
        for figure in PLANTED_FIGURES:
            add(f"Planted, {history}", [results.of(f"planted/{days}")], figure, *FIGURES[figure])
    for name, figures in LOGGED_FIGURES.items():
        for figure in figures:
            add(f"`{name}`", [results.of(f"logged/{name}")], figure, *FIGURES[figure])
    for figure in ("forecast made", "forecast error", "forecast held"):
        add("`cmapss` with a limit", [results.of("forecast")], figure, *FIGURES[figure])
    servers = [results.of(*(f"public/{name}" for name in SERVERS))]
    add("15 servers", servers, "found", "Faults found", ".0%")
    add("15 servers", servers, "false", "False incidents in 10,000 rows", ".1f")
    sets = [results.of(f"public/{name}") for name in NINE]
    add("Nine public sets", sets, "auc_pr", "AUC-PR", ".3f")
    add("Nine public sets", sets, "f1", "F1", ".3f")
    add("Nine public sets", sets, "false_alarm_rate", "False-alarm rate", ".1%")
    add("Behaviour cases", [results.of("behaviour")], "passed", "Passed", ".0%")

    for row, above in zip(rows[:0:-1], rows[-2::-1]):
        if row[0] == above[0]:
            row[0] = ""
    header = ["Data", "Figure", "sensorgraph", BASELINE, "Fixed limits", "Chance"]
    yield Table("scorecard", header, rows)


SUITE = Suite("Did a change help? Planted and real faults, beside limits and chance", jobs, tables)
