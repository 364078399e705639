"""A fleet of like machines: adding, running, borrowing, renaming and removing them."""

import sqlite3
from contextlib import closing
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.core.storage import write_text
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.params import Params
from sensorgraph.registry.lineage import RAW
from sensorgraph.scoring.model import Model
from sensorgraph_flows.pipeline.dag import open_repo
from sensorgraph_flows.retention.cache import DvcCache
from sensorgraph_flows.retention.prune import prune
from sensorgraph_flows.scaffolding.fleet import assets_from_each
from tests.workspaces import Workspace

START = datetime(2025, 1, 1)


def pump(first_day, days, seed=0, warmer=0.0):
    """Rows every half hour.

    Current and temperature follow the load, and each pump has its own levels.
    """
    rows = np.arange(48 * first_day, 48 * (first_day + days))
    random = np.random.default_rng([seed, first_day])
    load = 50 + 20 * np.sin(rows / 9) + 10 * np.sin(rows / 41) + random.normal(0, 1, len(rows))
    signals = {
        "load": load,
        "flow": 2 * load,
        "current": 5 + load**2 / 100,
        "temp": 30 + warmer + load / 4,
    }
    noisy = {name: values + random.normal(0, 0.3, len(rows)) for name, values in signals.items()}
    return pl.DataFrame(
        {"timestamp": [START + timedelta(minutes=30 * int(row)) for row in rows], **noisy}
    )


def overheating(rows, day):
    return rows.with_columns(pl.col("temp") + 5 * (pl.col("timestamp") >= START + timedelta(day)))


def leads(incidents):
    return [(incident["sensors"][0]["sensor"], incident["raised"][:10]) for incident in incidents]


def test_a_sisters_model_takes_up_a_machines_levels_from_one_day_and_finds_its_fault(tmp_path):
    sister, later = sensorgraph.fit(pump(0, 40)), pump(41, 20, seed=1, warmer=8)
    assert sister.incidents(later)
    sensorgraph.fit(pump(40, 1, seed=1, warmer=8), like=sister).save(tmp_path)
    borrowed = sensorgraph.load(tmp_path)
    assert borrowed.incidents(later) == [] and borrowed.score(later)["alarm"].mean() < 0.005
    assert leads(borrowed.incidents(overheating(later, 50))) == [("temp", "2025-02-20")]
    with pytest.raises(SensorgraphError, match="'temp' is missing"):
        sensorgraph.fit(later.rename({"temp": "oil"}), like=sister)


def test_each_file_or_folder_becomes_an_asset(tmp_path):
    for name in ("pump 1.csv.gz", "pump-2/a.csv", "v1.10/train.csv", "v1.10/test.csv", "README.md"):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        pump(0, 1).write_csv(tmp_path / "in" / name, check_extension=False)
    assets = assets_from_each(f"{tmp_path}/in/*", {})
    assets[2].write(tmp_path / "raw")
    assert [asset.name for asset in assets] == ["pump-1", "pump-2", "v1.10"] and (
        tmp_path / "raw/test/test.csv"
    ).exists()
    (
        pump(0, 1).write_csv(tmp_path / "in/pump_ 1.csv"),
        pump(0, 1).write_csv(tmp_path / "in/pump-1.csv"),
    )
    with pytest.raises(SensorgraphError, match="would be named 'pump-1'"):
        assets_from_each(f"{tmp_path}/in/*", {})


@pytest.mark.slow
def test_each_key_of_a_table_becomes_an_asset_with_its_own_rows(tmp_path):
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database, database:
        database.execute("CREATE TABLE readings (unit, time, load, flow, current, temp)")
        for unit, days in (("Pump 'A'", 2), ("B", 3)):
            rows = [(unit, str(time), *values) for time, *values in pump(0, days).iter_rows()]
            database.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?, ?)", rows)
    Workspace(tmp_path).cli("init", "w", "--from", "sqlite:///fleet.db", "--each", "unit")
    assets = Workspace(tmp_path / "w").params.assets
    assert {name: asset.source.where for name, asset in assets.items()} == {
        "B": {"unit": "B"},
        "Pump-A": {"unit": "Pump 'A'"},
    }
    assert sensorgraph.read(tmp_path / "w/data/raw/Pump-A/train").shape == (96, 5)
    assert "no column 'nope'" in Workspace(tmp_path).cli(
        "init", "x", "--from", "sqlite:///fleet.db", "--each", "nope", ok=False
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("assets: {a: {like: b}}", "assets.a.like"),
        ("assets: {a: {like: a}}", "assets.a.like"),
        ("assets: {a: {detectors: []}}", "assets.a.detectors"),
        ("assets: {a: {detectors: [fuson]}}", "not a detector"),
        ("assets: {a: {sensors: {b: {formerly: x}, c: {formerly: X}}}}", "named twice"),
        ("assets: {a: {sensors: {'b*': {formerly: x}}}}", "is a glob"),
    ],
)
def test_a_wrong_setting_is_named(text, cause, tmp_path):
    with pytest.raises(SensorgraphError, match=cause):
        Params.parse(f"detectors: [pca]\n{text}", tmp_path)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two pumps after their first run. One has a detector of its own, and the third has no data."""
    outside = Workspace(tmp_path_factory.mktemp("fleet"))
    (outside.root / "machines").mkdir()
    for seed, name in enumerate(("one", "two")):
        pump(0, 20, seed).write_csv(outside.root / f"machines/{name}.csv")
    outside.cli("init", "w", "--each", "machines/*", "--detectors", "fusion")
    workspace = Workspace(outside.root / "w")
    workspace.set(
        assets={"two": {"detectors": ["pca"]}, "later": {}}, sensors={"lo*": {"unit": "%"}}
    )
    workspace.steps = workspace.run()
    return workspace


@pytest.fixture
def fleet(trained, tmp_path):
    return trained.copy(tmp_path / "w")


def add_rows(workspace, asset, rows, name="more"):
    (workspace.root / "data/raw" / asset / "train").mkdir(parents=True, exist_ok=True)
    rows.write_csv(workspace.root / "data/raw" / asset / f"train/{name}.csv")


def champion_of(workspace, asset):
    return workspace.registry.aliased(asset, "champion")


@pytest.mark.slow
@pytest.mark.xdist_group("fleet")
class TestAWorkspace:
    def test_assets_have_their_own_detectors_and_run_alone(self, trained, fleet):
        assert [step for step in sorted(trained.steps) if "train" in step] == [
            "train one fusion",
            "train two pca",
        ]
        assert "later: It has no data yet" in trained.output and "All is working" in fleet.cli(
            "status"
        )
        add_rows(fleet, "one", pump(20, 2)), add_rows(fleet, "two", pump(20, 2))
        assert {step.split()[1] for step in fleet.run("--asset", "two")} == {"two"}
        assert [len(fleet.registry.versions(asset)) for asset in ("one", "two")] == [1, 2]
        assert "one/report.html" in (fleet.root / "reports/index.html").read_text()
        assert "no asset 'three'" in fleet.cli("run", "--asset", "three", ok=False)
        fleet.cli("asset", "remove", "later")
        fleet.set(assets={"one": {"detectors": ["mahalanobis"]}})
        assert "sensorgraph upgrade" in fleet.call("dvc", "repro", "configure", ok=False)
        fleet.cli("upgrade")
        fleet.call("dvc", "repro", "evaluate@one-mahalanobis", "evaluate@one-pca")
        assert fleet.json("artifacts/one/mahalanobis/metrics.json") and not fleet.json(
            "artifacts/one/pca/metrics.json"
        )

    def test_a_run_of_one_asset_keeps_the_data_of_anothers_versions(self, fleet):
        needed, spare = "a" * 32, "b" * 32
        fleet.registry.tag(champion_of(fleet, "two"), **{RAW: needed})
        with open_repo(fleet.root) as repo:
            cache = DvcCache(repo, fleet.root)
            cache.note([needed, spare])
            for name in (needed, spare):
                write_text(cache.path(name), "rows")
            prune(repo, fleet.root, fleet.params, after={"one"})
        assert cache.path(needed).exists() and not cache.path(spare).exists()

    def test_a_new_machine_is_watched_through_its_sister_until_its_own_model_takes_over(
        self, fleet
    ):
        fleet.cli("init", ".", "--asset", "new", "--like", "one")
        assert fleet.run() == ["borrow new"] and "until it has 9.99 days" in fleet.output
        add_rows(fleet, "new", pump(20, 2, seed=5, warmer=8), "first")
        assert fleet.run() == ["ingest new", "borrow new"] and fleet.run() == []
        assert (champion_of(fleet, "new").number, champion_of(fleet, "new").tags["like"]) == (
            2,
            "one 1",
        )
        later = overheating(pump(22, 6, seed=5, warmer=8), 25)
        assert leads(fleet.registry.champion("new")[1].incidents(later)) == [("temp", "2025-01-26")]
        add_rows(fleet, "new", pump(22, 12, seed=5, warmer=8))
        assert "promote new" in fleet.run()
        own = champion_of(fleet, "new")
        assert "like" not in own.tags and own.tags["replaced"] == "2" and own.records[-1]["metric"]

    def test_a_renamed_asset_keeps_all_that_it_had_and_a_removed_one_frees_its_name(self, fleet):
        (fleet.root / "data/incoming/one").mkdir(parents=True)
        overheating(pump(20, 4), 22).write_csv(fleet.root / "data/incoming/one/rows.csv")
        fleet.cli("monitor", "--once")
        (incident,) = Ledger.of(fleet.root).incidents("one")
        fleet.cli("mark", incident.id, "fault", "--note", "a bearing")
        fleet.run("--asset", "one")
        before = fleet.registry.listing("one")
        rows = len(sensorgraph.read(fleet.root / "data/raw/one/train"))
        assert "already" in fleet.cli("asset", "rename", "one", "two", ok=False)
        fleet.cli("asset", "rename", "one", "7")
        assert fleet.registry.listing("7") == [version | {"asset": "7"} for version in before]
        assert fleet.registry.versions("one") == [] and not list(fleet.root.glob("data/*/one*"))
        assert fleet.run() == ["promote 7"] and "All is working" in fleet.cli("status")
        fleet.cli("monitor", "--once")
        (moved,) = Ledger.of(fleet.root).incidents("7")
        assert (moved.id, moved.verdicts[-1].note) == (incident.id, "a bearing")

        fleet.cli("asset", "remove", "7")
        (kept,) = fleet.root.glob("data/retired/7.*")
        assert (
            len(sensorgraph.read(kept / "data/raw/7/train")) == rows
            and "a bearing" in (kept / "asset.json").read_text()
        )
        assert (
            len(fleet.registry.versions(kept.name)) == len(before)
            and fleet.registry.aliases(kept.name) == {}
        )
        assert (
            Ledger.of(fleet.root).incidents("7") == []
            and "stage ingest 7" not in (fleet.root / "dvc.lock").read_text()
        )
        fleet.cli("init", ".", "--asset", "7", "--train", fleet.root / "data/raw/two/train")
        assert "promote 7" in fleet.run() and champion_of(fleet, "7").number == 1

    def test_a_renamed_tag_stays_one_sensor_with_its_incidents(self, fleet):
        add_rows(fleet, "one", overheating(pump(20, 4), 22))
        fleet.run("--asset", "one")
        (incident,) = Ledger.of(fleet.root).incidents("one")
        fleet.cli("mark", incident.id, "fault")
        fleet.set(assets={"one": {"sensors": {"oil_temp": {"formerly": "temp"}}}})
        later = overheating(pump(24, 4), 22).rename({"temp": "oil_temp"})
        champion = fleet.registry.champion("one")[1]  # as it was trained, under the old name
        assert champion.score(later).equals(champion.score(later.rename({"oil_temp": "temp"})))
        assert leads(champion.incidents(later))[0][0] == "oil_temp"
        add_rows(fleet, "one", later, "renamed")
        fleet.run("--asset", "one")
        (same,) = Ledger.of(fleet.root).incidents("one")
        assert (same.id, same.sensors[0].sensor, same.verdict) == (incident.id, "oil_temp", "fault")
        model = sensorgraph.load(fleet.root / "artifacts/one/fusion/model")
        assert (
            model.sensors == ("load", "flow", "current", "oil_temp")
            and model.incidents(pump(28, 5)) == []
        )
        assert leads(model.incidents(later))[0][0] == "oil_temp"  # it has not learned the fault


def test_where_both_names_have_a_value_the_present_one_wins_with_a_warning(caplog):
    frame = pl.DataFrame({"old": [1.0, 2, None], "other": [7.0, 8, 9], "new": [None, 5.0, 3]})
    assert sensorgraph.read(frame, renamed={"OLD": "new"}).to_dict(as_series=False) == {
        "new": [1, 5, 3],
        "other": [7, 8, 9],
    }
    assert "1 of 'old'" in caplog.text


def test_a_model_with_every_kind_of_signal_scores_the_same_under_new_names(tmp_path):
    rows = pump(0, 20).with_columns(
        energy=pl.col("current").cum_sum(),
        direction=pl.col("flow") * 7 % 360,
        mode=pl.when(pl.col("load") > 50).then(pl.lit("high")).otherwise(pl.lit("low")),
    )
    history, later = rows[:700], overheating(rows[700:], 17)
    model = sensorgraph.fit(history, sensors={"load": {"role": "input"}})
    renamed = {name: f"P1.{name}" for name in model.sensors}
    model.save(tmp_path)
    moved = Model.load(tmp_path, renamed)
    assert moved.relation_model.expectation.network.columns == moved.preparation.signals.quantities
    assert moved.score(later.rename(renamed))["score"].equals(model.score(later)["score"])
    assert leads(moved.incidents(later.rename(renamed))) == [("P1.temp", "2025-01-18")]
