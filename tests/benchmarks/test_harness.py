"""A stored result is reused for the same code, case, variant and seed, and for nothing else."""

import shutil
import sys
from functools import partial
from importlib import import_module

import pytest

from benchmarks import __main__ as command
from benchmarks.harness import fingerprints
from benchmarks.harness.store import Key, Store, keyed_jobs
from benchmarks.harness.suite import Job, Result, Results, Suite
from benchmarks.harness.tables import Table
from benchmarks.suites import NAMES

PROTOCOL = '''
from toy_constants import FACTOR

def measure(folder, case, seed):
    """Note each call."""
    with open(f"{folder}/calls", "a") as calls:
        calls.write(f"{case} {seed}\\n")
    if case == "b" and (folder / "broken").exists():
        raise ValueError("it is broken")
    return {"value": FACTOR * (seed + 1), "undefined": float("nan")}
'''


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Runs a suite of two cases in a checkout of its own. Returns the status and the jobs run."""
    (tmp_path / "toy_protocol.py").write_text(PROTOCOL)
    (tmp_path / "toy_constants.py").write_text("FACTOR = 2")
    (tmp_path / "toy_product").mkdir()
    (tmp_path / "toy_product/__init__.py").touch()
    (tmp_path / "manual.md").write_text("Before\n<!-- toy -->\nold\n<!-- end -->\nAfter\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "toy_protocol", raising=False)
    measure = import_module("toy_protocol").measure

    def jobs(data, seed):
        return [Job(case, "v", partial(measure, tmp_path, case, seed)) for case in "ab"]

    def tables(results):
        cells = [results.of(variant=name).cell(value=".1f") for name in ("v", "baseline v")]
        return [Table("toy", ["now", "before"], [cells])]

    monkeypatch.setattr(command, "suite_named", lambda name: Suite("A toy", jobs, tables))
    monkeypatch.setattr(command, "MANUAL", tmp_path / "manual.md")
    monkeypatch.setattr(command, "BASELINES", tmp_path / "baselines")
    monkeypatch.setattr(fingerprints, "CHECKOUT", tmp_path)
    monkeypatch.setattr(fingerprints, "PRODUCT", ["toy_product"])

    def run(*options):
        fingerprints._code_of.cache_clear()
        shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)
        (tmp_path / "calls").write_text("")
        store = ["--results", str(tmp_path / "results"), "--workers", "1"]
        status = command.main(["run", "scorecard", *store, *options])
        return status, (tmp_path / "calls").read_text().splitlines()

    yield run
    fingerprints._code_of.cache_clear()


def test_a_run_does_only_what_is_not_stored(toy):
    assert toy("--only", "a:*") == (0, ["a 0"])
    assert toy() == (0, ["b 0"])
    assert toy() == (0, [])
    assert toy("--seeds", "2") == (0, ["a 1", "b 1"])


@pytest.mark.parametrize(
    ("file", "text", "repeated"),
    [
        ("toy_product/__init__.py", "CHANGED = True", 2),
        ("toy_constants.py", "FACTOR = 3", 2),
        ("toy_constants.py", '"""Said better."""\nFACTOR = (2)  # twice', 0),
    ],
)
def test_no_result_outlives_a_change_of_code(toy, tmp_path, file, text, repeated):
    toy()
    (tmp_path / file).write_text(text)
    assert len(toy()[1]) == repeated


def test_a_failed_job_stops_no_other_and_keeps_the_manual_as_it_is(toy, tmp_path):
    (tmp_path / "broken").touch()
    assert toy("--seeds", "2", "--manual") == (1, ["a 0", "b 0", "a 1", "b 1"])
    assert "old" in (tmp_path / "manual.md").read_text()
    (tmp_path / "broken").unlink()
    assert toy("--seeds", "2", "--manual") == (0, ["b 0", "b 1"])
    manual = (tmp_path / "manual.md").read_text()
    assert manual.startswith("Before\n<!-- toy -->\n| now | before |\n| --- | --- |\n| 3.0 | - |\n")
    assert manual.endswith("2 seeds.*\n<!-- end -->\nAfter\n")


def test_a_baseline_outlives_the_product_but_not_its_protocol(toy, tmp_path, capsys):
    toy("--record")
    (tmp_path / "toy_product/__init__.py").write_text("CHANGED = True")
    toy()
    assert capsys.readouterr().out.endswith("| 2.0 | 2.0    |\n")
    (tmp_path / "toy_constants.py").write_text("FACTOR = 3")
    toy()
    assert capsys.readouterr().out.endswith("| 3.0 | -      |\n")


def test_a_line_that_a_kill_cut_short_costs_only_its_own_result(tmp_path):
    first, second = (Key("code", case, "v", 0) for case in "ab")
    store = Store(tmp_path / "results.jsonl")
    store.add(first, {"value": 1})
    store.add(second, {"value": 2})
    store.file.write_bytes(store.file.read_bytes()[:-9])
    assert list(Store(store.file).figures) == [first]
    Store(store.file).add(second, {"value": 3})
    assert Store(store.file).figures == {first: {"value": 1}, second: {"value": 3}}


def test_a_set_is_not_mistaken_for_one_whose_name_begins_alike():
    results = Results([Result(case, "v", 0, {}) for case in ("smd/1", "smd_more/1", "smd")])
    assert results.of("smd").cases() == ["smd/1", "smd"]


@pytest.mark.parametrize("name", NAMES)
def test_the_manual_has_a_place_for_each_table(name):
    tables = list(command.suite_named(name).tables(Results()))
    assert tables
    for table in tables:
        assert f"<!-- {table.name} -->" in command.MANUAL.read_text()


def test_the_scorecards_baseline_was_recorded_with_todays_protocols(shared):
    keys = keyed_jobs(command.suite_named("scorecard"), shared.resolve() / "data", seeds=1)
    assert Store(command.BASELINES / "scorecard.jsonl").figures.keys() == keys.keys()
