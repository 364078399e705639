"""What every detector must do."""

import json

import networkx
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.detectors.recipes import recipes_of
from sensorgraph.detectors.settings import PARAMETERS, is_network
from sensorgraph.evaluation.assessment import assess

pytestmark = pytest.mark.xdist_group("library")


@pytest.fixture(params=PARAMETERS)
def name(request):
    return request.param


def briefly(frame, name, **sections):
    parameters = {"epochs": 1, "epoch_windows": 128} if is_network(name) else {}
    sections = {"train": {"preset": "quick"}, "prepare": {"habits": False}} | sections
    return sensorgraph.fit(frame, name, parameters=parameters, **sections)


def contents(model, folder):
    model.save(folder)
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def assert_same_scores(one, other):
    assert_frame_equal(one.drop("top_sensors"), other.drop("top_sensors"), rel_tol=1e-3)
    assert one["top_sensors"].eq_missing(other["top_sensors"]).mean() > 0.95  # near ties may swap


def test_save_and_load(name, fitted, plant, tmp_path):
    frame, saved = plant.test.to_frame()[:500], contents(fitted(name), tmp_path / "one")
    assert {file.rpartition(".")[2] for file in saved} == {"json", "safetensors"}
    loaded = sensorgraph.load(tmp_path / "one")
    assert loaded.score(frame).equals(fitted(name).score(frame))
    assert contents(loaded, tmp_path / "two") == saved


def test_the_same_seed_gives_the_same_bytes(name, plant, tmp_path):
    frame = plant.history.to_frame()[:600, :9]
    seeds = [briefly(frame, name, train={"preset": "quick", "seed": seed}) for seed in (0, 0, 1)]
    assert contents(seeds[0], tmp_path / "a") == contents(seeds[1], tmp_path / "b")
    assert (seeds[0].threshold != seeds[2].threshold) == (is_network(name) or name == "random")


def test_a_prefix_and_a_stream_give_the_same_rows(name, fitted, plant):
    model, frame = fitted(name), plant.test.to_frame()[2400:2800]
    whole = model.score(frame)
    assert whole["score"].null_count() == model.detector.context
    assert_same_scores(model.score(frame[:177]), whole[:177])
    stream = model.stream()
    cuts = [0, 1, 2, 3, 50, 51, 333, 400]
    assert_same_scores(pl.concat(stream.push(frame[a:b]) for a, b in zip(cuts, cuts[1:])), whole)  # noqa: RUF007


@pytest.mark.parametrize(
    "columns", [["LIT101", "zero", "five"], ["zero", "five"], ["LIT101"]], ids="+".join
)
def test_constant_sensors_and_a_single_sensor(name, plant, columns):
    frame = plant.history.to_frame()[:400].with_columns(zero=0.0, five=5.0).select(columns)
    model = briefly(frame, name, prepare={"habits": True})
    scores = model.score(frame)[model.detector.context :]
    assert scores["score"].null_count() == 0 and scores["score"].is_finite().all()
    assert scores["alarm"].mean() < 0.5


def test_a_history_in_which_nothing_moves_gets_no_warning_from_scipy(plant, recwarn):
    briefly(
        plant.history.to_frame()[:400].select(pl.col("LIT101", "P101", "FIT102") * 0),
        "pca",
        prepare={"habits": True},
    )
    assert [str(warning.message) for warning in recwarn] == []


def test_too_little_data(name, plant):
    with pytest.raises(SensorgraphError, match="too little data"):
        briefly(plant.history.to_frame()[:20], name)


def test_columns_match_by_name(name, fitted, plant):
    model, frame = fitted(name), plant.test.to_frame()[:100]
    assert model.score(frame.select(reversed(frame.columns)).rename(str.lower)).equals(
        model.score(frame)
    )
    with pytest.raises(
        SensorgraphError, match="'FIT101' is missing, and it has the unknown sensor 'FIT999'"
    ):
        model.score(frame.rename({"FIT101": "FIT999"}))


def test_the_graph_keeps_to_a_known_topology(name, plant, tmp_path):
    topology = [
        ("P101", "FIT102"),
        ("P101", "IT101"),
        ("FIT102", "P201"),
        ("P202", "FIT201"),
        ("LIT101", "FIT201"),
    ]
    priors = {
        "topology": topology,
        "candidates": {"FIT201": ["P202"]},
        "processes": {"intake": ["P101"]},
    }
    graph = briefly(
        plant.history.to_frame()[:3000], name, graph=priors, prepare={"habits": name == "fusion"}
    ).graph
    edges = {edge[:2] for edge in graph.edges}
    assert edges <= set(topology[:4]) and bool(edges) == (name != "random")
    assert (
        json.loads(json.dumps(graph.to_json()))["processes"][graph.sensors.index("P101")]
        == "intake"
    )
    graph.write_graphml(tmp_path / "g.graphml")
    assert set(networkx.read_graphml(tmp_path / "g.graphml").edges) == edges
    data = graph.to_data()
    assert {(data.sensors[s], data.sensors[t]) for s, t in data.edge_index.T.tolist()} == edges


def test_every_score_rule_can_be_chosen(name, fitted, plant):
    frame, recipes = plant.history.to_frame()[:300, :9], recipes_of(fitted(name).detector)
    for rule in recipes if name != "random" else ["paper"]:
        model = briefly(frame, name, calibration={"score": {name: rule}})
        assert model.calibration.recipe == recipes[rule]
        assert model.score(frame)["score"][model.detector.context :].is_finite().all()


@pytest.mark.parametrize("name", [name for name in PARAMETERS if name != "random"])
def test_it_finds_the_plants_faults_far_better_than_random(name, fitted, plant):
    metrics = assess(fitted(name), plant.test).metrics
    assert metrics["auc_pr"] > 2 * metrics["random_auc_pr"]
    assert metrics["f1"] > 10 * metrics["random_f1"]


def test_evaluation_labels_reach_no_score_or_threshold(name, fitted, plant):
    frame = plant.test.to_frame()[:1200]
    shuffled = frame.with_columns(label=np.random.default_rng(0).permutation(frame["label"]))
    assert fitted(name).score(shuffled).equals(fitted(name).score(frame))
