import csv
import json
import pydoc
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.params import Params
from tests.releases.surface import MEMBERS


def test_pandas_in_gives_pandas_out_on_the_same_index(plant, tmp_path):
    history, test = (
        part.to_frame().to_pandas().set_index("timestamp") for part in (plant.history, plant.test)
    )
    sensorgraph.fit(history).save(tmp_path)
    scores = sensorgraph.load(tmp_path).score(test)
    assert list(scores) == ["timestamp", "score", "threshold", "alarm", "status", "top_sensors"]
    pd.testing.assert_index_equal(scores.index, test.index)
    assert sensorgraph.metrics(test["label"], scores["score"], scores["alarm"])["f1"] > 0.7


def test_a_newer_or_damaged_model_is_refused(fitted, tmp_path):
    fitted("pca").save(tmp_path)
    weights = tmp_path / "weights.safetensors"
    weights.write_bytes(
        safetensors.numpy.save(safetensors.numpy.load_file(weights), metadata={"format": "2"})
    )
    with pytest.raises(SensorgraphError, match=r"weights\.safetensors.*format 2.*Upgrade"):
        sensorgraph.load(tmp_path)
    weights.write_bytes(b"junk")
    with pytest.raises(SensorgraphError, match=r"weights\.safetensors.*damaged"):
        sensorgraph.load(tmp_path)
    (tmp_path / "model.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(SensorgraphError, match=r"format 99.*Upgrade"):
        sensorgraph.load(tmp_path)


def test_a_name_like_a_formula_stays_text_in_csv(plant, tmp_path):
    frame = plant.history.to_frame()[:300, 1:3].rename({"PIT101": "=1+1", "MV101": '@x,"y"'})
    model = sensorgraph.fit(frame, "pca")
    model.run(model.read(frame))[0].write_csv(tmp_path / "s.csv")
    with (tmp_path / "s.csv").open() as file:
        assert {row["top_sensors"] for row in csv.DictReader(file)} <= {
            '\'=1+1|@x,"y"',
            '\'@x,"y"|=1+1',
        }


def test_scoring_with_fusion_loads_no_heavy_library(tmp_path):
    sensorgraph.fit(np.random.default_rng(0).random((200, 2))).save(tmp_path)
    program = (
        "import sys, numpy, sensorgraph, sensorgraph_flows.cli; rows = numpy.random.rand(200, 2);"
        "model = sensorgraph.load(sys.argv[1]); model.score(rows); model.expected(rows);"
        "print({'torch', 'mlflow', 'prefect', 'dvc', 'pandas'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", program, tmp_path]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "set()\n"


def params(text):
    return Params.parse(f"detectors: [gdn]\n{text}", Path("params.yaml"))


def test_an_asset_overrides_single_keys():
    assets = params(
        "calibration: {budget: 0.01, release: 0.5}\nassets: {a: , b: {calibration: {budget: 0.02}}}"
    ).assets
    assert [(asset.calibration.budget, asset.calibration.release) for asset in assets.values()] == [
        (0.01, 0.5),
        (0.02, 0.5),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "calibration: {budgett: 1}\nassets: {a: }",
            "calibration: unknown key 'budgett'. Did you mean 'budget'",
        ),
        (
            "assets: {a: {calibration: {budget: 7}}}",
            "assets.a: calibration.budget: .*less than 0.5",
        ),
        ("models: {gdn: {windw: 3}}\nassets: {a: }", "models.gdn: unknown key 'windw'"),
        ("models: {gnd: {}}\nassets: {a: }", "'gnd' is not a detector"),
        ("assets: {a: }\nassets: {b: }", "line 3: the key 'assets' is there twice"),
        ("assets: {'a; rm': }", "cannot name an asset"),
        ("assets: [", "not valid YAML"),
    ],
)
def test_bad_parameters_name_the_key(text, message):
    with pytest.raises(SensorgraphError, match=f"params.yaml: .*{message}"):
        params(text)


def test_every_public_name_explains_itself(fitted):
    model = fitted("pca")
    classes = [type(instance) for instance in (model, model.graph, model.stream())]
    members = [
        getattr(cls, name, None) for cls, names in zip(classes, MEMBERS.values()) for name in names
    ]
    functions = [
        getattr(sensorgraph, name) for name in sensorgraph.__all__ if name != "__version__"
    ]
    assert [
        item
        for item in [*classes, *filter(None, members), *functions]
        if len(item.__doc__ or "") < 40
    ] == []
    assert all(
        f"{name}(" in pydoc.render_doc(sensorgraph, renderer=pydoc.plaintext)
        for name in ("fit", "Model")
    )
