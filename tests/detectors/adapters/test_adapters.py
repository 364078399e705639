"""Users' own detectors, without a workspace."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from polars.testing import assert_frame_equal
from pyod.models.knn import KNN
from sklearn.ensemble import IsolationForest
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor
from torch import nn

import sensorgraph
from sensorgraph import SensorgraphError
from sensorgraph.core.storage import read_arrays, write_arrays
from sensorgraph.detectors.plugins.sources import source_files
from tests.own_detectors import Jumps, Neighbours
from tests.pump import FAULT, history_and_later, in_fault, pump


class Forecaster(nn.Module):
    def __init__(self, sensors, window, bias=True):
        super().__init__()
        self.layer = nn.Linear(sensors * window, sensors, bias)

    def forward(self, x):
        return self.layer(x.flatten(1))


def autoencoder():
    torch.manual_seed(0)  # an object keeps the weights that it was made with
    return nn.Sequential(nn.Flatten(), nn.Linear(8, 2), nn.Linear(2, 8), nn.Unflatten(1, (4, 2)))


@pytest.fixture(scope="module")
def rows():
    columns = pump()
    columns["flow"][in_fault()] += 12
    return history_and_later(columns)


def fit(rows, detector, **parameters):
    return sensorgraph.fit(rows[0], detector, parameters=parameters, prepare={"habits": False})


@pytest.mark.parametrize(
    ("detector", "parameters"),
    [
        (Neighbours, {"ridge": 1e-4}),
        ("tests.own_detectors:Neighbours", {}),
        (Jumps(), {}),
        (KNN(), {}),
        ("pyod.models.mcd:MCD", {}),
        (GaussianMixture, {"n_components": 3}),
        (LocalOutlierFactor, {}),
        (Forecaster, {"window": 3, "bias": False, "rate": 0.01}),
        (autoencoder(), {"window": 2, "rate": 0.01}),
    ],
    ids=lambda given: getattr(given, "__name__", type(given).__name__),
)
def test_it_is_calibrated_names_the_cause_streams_and_is_stored(
    rows, detector, parameters, tmp_path
):
    model, later = fit(rows, detector, **parameters), rows[1]
    scores = model.score(later)
    assert scores["alarm"][FAULT].any() and scores["alarm"][: FAULT.start].mean() < 0.05
    assert model.incidents(later)[0]["sensors"][0]["sensor"] == "flow" and model.graph.edges
    stream = model.stream()
    streamed = [stream.push(later[row : row + 1])["score"][0] for row in range(12)]
    assert streamed[4:] == pytest.approx(scores["score"][4:12].to_list(), rel=1e-3)

    model.save(tmp_path)
    with pytest.raises(SensorgraphError, match="which you have not named"):
        sensorgraph.load(tmp_path)
    assert_frame_equal(sensorgraph.load(tmp_path, detector).score(later), scores)


def test_an_estimator_is_seeded_and_gives_the_same_bytes(rows, tmp_path):
    for folder in "ab":
        fit(rows, IsolationForest, n_estimators=5).save(tmp_path / folder)
    assert len({(tmp_path / folder / "weights.safetensors").read_bytes() for folder in "ab"}) == 1


class Transposed(Neighbours):
    def errors(self, rows):
        return rows.T


class Undefined(Neighbours):
    def errors(self, rows):
        return rows * np.nan


class Centred(Neighbours):
    def errors(self, rows):
        return rows - rows.mean(0)


class Failing(Neighbours):
    def fit(self, rows):
        return {}["weights"]


@pytest.mark.parametrize(
    ("detector", "parameters", "message"),
    [
        (Transposed, {}, r"gave the shape \(4, 120\) for 120 rows"),
        (Undefined, {}, "not finite"),
        (Failing, {}, r"`fit` failed with KeyError\('weights'\), at .*test_adapters.py:\d+"),
        (Centred, {}, "change when it is scored alone"),
        (Neighbours, {"rigde": 1}, "creating it failed.*rigde"),
        (Neighbours(), {"ridge": 1}, "an object takes no `parameters`"),
        (nn.Linear(16, 3), {}, "must return a forecast"),
        (nn.Flatten(), {}, "no parameters to train"),
        ("json:JSONDecoder", {}, "is not a detector. It needs"),
        ("json:dumps", {}, "is not a class"),
        ("no_such_module:Detector", {}, "cannot be imported"),
        ("a; rm:B", {}, "is not a detector. Use one of"),
    ],
    ids=lambda given: getattr(given, "__name__", type(given).__name__),
)
def test_a_detector_that_breaks_the_contract_is_told_how(rows, detector, parameters, message):
    with pytest.raises(SensorgraphError, match=message):
        fit(rows, detector, **parameters)


def test_what_cannot_be_stored_without_pickle_is_refused_at_once(rows, tmp_path):
    detector = Neighbours()
    detector.helper = json.JSONEncoder()
    with pytest.raises(SensorgraphError, match=r"json\.encoder\.JSONEncoder.*`get_state`"):
        fit(rows, detector).save(tmp_path)


@pytest.mark.parametrize("module", ["subprocess", "tests.workspaces"])
def test_a_stored_object_cannot_bring_in_other_code(rows, tmp_path, module):
    fit(rows, Neighbours).save(tmp_path)
    arrays, altered = read_arrays(tmp_path / "weights.safetensors"), io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(arrays["object"])) as stored,
        zipfile.ZipFile(altered, "w") as copy,
    ):
        for name in stored.namelist():
            content = stored.read(name)
            # a foreign class, also by way of a module of the detector's own package
            if name == "schema.json":
                content = json.dumps(
                    json.loads(content) | {"__module__": module, "__class__": "Path"}
                )
            copy.writestr(name, content)
    write_arrays(
        tmp_path / "weights.safetensors",
        arrays | {"object": np.frombuffer(altered.getvalue(), np.uint8)},
    )
    with pytest.raises(SensorgraphError, match="no part of its package"):
        sensorgraph.load(tmp_path, Neighbours)


@pytest.mark.slow
def test_an_entry_point_is_a_name_and_is_not_imported_unasked(rows, tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(
        "from tests.own_detectors import Neighbours\nprint('imported')\n"
        "class Theirs(Neighbours): pass\n"
    )
    (about := tmp_path / "theirs-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (about / "entry_points.txt").write_text(
        "[sensorgraph.detectors]\ntheir-detector = theirs:Theirs\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    fit(rows, "their-detector").save(tmp_path / "model")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def load():
        program = f"import sensorgraph; print(sensorgraph.load({str(tmp_path / 'model')!r}))"
        return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert (refused := load()).stdout == "" and "which you have not named" in refused.stderr
    monkeypatch.setenv("SENSORGRAPH_TRUST", "another, their-detector")
    with (tmp_path / "theirs.py").open("a") as file:
        file.write("# changed\n")
    assert (
        "<Model their-detector" in (loaded := load()).stdout
        and "its scores may differ" in loaded.stderr
    )


def test_a_detectors_sources_are_what_it_imports_of_its_package_and_of_the_workspace(tmp_path):
    files = {
        "mine/__init__.py": "",
        "mine/model.py": "import numpy, helper\nfrom . import layers\n"
        "from .deep.part import (\n  a,\n  b)\n",
        "mine/layers.py": "def build():\n    from mine import late\n",
        "mine/deep/part.py": "from ..shared import c\n",
        **dict.fromkeys(
            ["mine/late.py", "mine/shared.py", "mine/unused.py", "helper.py", "notebook.py"], ""
        ),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = {
        str(file.relative_to(tmp_path))
        for file in source_files("mine.model:Model", tmp_path).values()
    }
    assert found == files.keys() - {"mine/unused.py", "notebook.py"}
