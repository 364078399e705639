"""Measure sensorgraph. A run stores each result, and resumes where it was stopped."""

import argparse
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path

import sensorgraph
from benchmarks.harness.fingerprints import CHECKOUT, product_fingerprint
from benchmarks.harness.releases import run_at_commit
from benchmarks.harness.runner import run_missing
from benchmarks.harness.store import Key, Store, keyed_jobs
from benchmarks.harness.suite import Job, Results, Suite, formatted
from benchmarks.harness.tables import write_into
from benchmarks.suites import NAMES

MANUAL = CHECKOUT / "docs/benchmarks.md"
BASELINES = CHECKOUT / "benchmarks/baselines"


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = main.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the suites")
    add = commands.add_parser("run", help="run a suite and print its tables").add_argument
    add("suite", choices=NAMES)
    add("--seeds", type=int, metavar="N", help="average over this many seeds")
    add("--only", metavar="GLOB", help="run only the jobs whose CASE:VARIANT matches")
    add("--details", action="store_true", help="also print the figures of each job")
    add("--manual", action="store_true", help="write the tables into docs/benchmarks.md")
    add("--commit", help="measure the product as it was at this commit")
    add("--record", action="store_true", help="record the results as the suite's baseline")
    add("--workers", type=int, metavar="N", default=os.cpu_count(), help="default: one per core")
    add("--data", type=Path, default=CHECKOUT.parent / "shared/data", help="the public data")
    add("--results", type=Path, default=CHECKOUT / "benchmarks/results", help="the store")
    return main


def suite_named(name: str) -> Suite:
    return import_module(f"benchmarks.suites.{name}").SUITE


def run(options: argparse.Namespace) -> int:
    suite = suite_named(options.suite)
    seeds = options.seeds or suite.seeds
    jobs = _chosen_jobs(suite, options, seeds)
    store = Store(options.results / product_fingerprint() / f"{options.suite}.jsonl")
    failed = run_missing(jobs, store, options.workers, suite.is_timed)

    baseline_file = BASELINES / f"{options.suite}.jsonl"
    if options.record and not failed:
        baseline_file.unlink(missing_ok=True)
        baseline = Store(baseline_file)
        for key in jobs:
            baseline.add(key, store.figures[key])
    results = store.results(jobs)
    tables = list(suite.tables(_with_baseline(results, baseline_file, list(jobs))))
    if options.details:
        _print_details(results)
    print("\n\n".join(table.to_markdown(aligned=True) for table in tables))
    if failed:
        print(f"{len(failed)} jobs failed, and the tables lack them.", file=sys.stderr)
        return 1
    if options.manual:
        over = "one seed" if seeds == 1 else f"{seeds} seeds"
        write_into(MANUAL, tables, f"Version {sensorgraph.__version__}, {over}.")
    return 0


def _chosen_jobs(suite: Suite, options: argparse.Namespace, seeds: int) -> dict[Key, Job]:
    try:
        jobs = keyed_jobs(suite, options.data.resolve(), seeds)
    except (FileNotFoundError, sensorgraph.SensorgraphError) as error:
        raise SystemExit(f"{error}\nGive the folder of public data with --data.") from None
    pattern = options.only or "*"
    jobs = {key: job for key, job in jobs.items() if fnmatchcase(_label(key), pattern)}
    if not jobs:
        raise SystemExit(f"No job's CASE:VARIANT matches {pattern!r}.")
    return jobs


def _label(key: Key) -> str:
    return f"{key.case}:{key.variant}"


def _with_baseline(results: Results, file: Path, keys: Sequence[Key]) -> Results:
    """Add a suite's recorded results, as variants named `baseline VARIANT`."""
    if not file.exists():
        return results
    keys = [key for key in keys if key.seed == 0]
    recorded = Store(file).results(keys)
    if len(recorded) < len(keys):
        print(f"{file} was recorded with other protocols. Record it again.", file=sys.stderr)
        return results
    renamed = [replace(result, variant=f"baseline {result.variant}") for result in recorded]
    return Results([*results, *renamed])


def _print_details(results: Results) -> None:
    for result in results:
        print(f"{result.case}:{result.variant}, seed {result.seed}")
        for name, value in result.figures.items():
            print(f"    {name}: {formatted(value, '.4g')}")


def main(arguments: Sequence[str]) -> int:
    commands = parser()
    options = commands.parse_args(arguments)
    if options.command == "list":
        for name in NAMES:
            print(f"{name:12}{suite_named(name).summary}")
        return 0
    if options.only and (options.manual or options.record):
        commands.error("--manual and --record need the whole suite, so leave out --only")
    if options.commit:
        return run_at_commit(options.commit, [*arguments, "--commit="])  # the last value counts
    return run(options)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
