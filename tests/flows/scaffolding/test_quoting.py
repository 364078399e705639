"""Whatever our schema accepts, DVC must read alike."""

import json
import shutil

import yaml
from dvc.utils.serialize import parse_yaml
from hypothesis import given
from hypothesis import strategies as st

from sensorgraph import SensorgraphError
from sensorgraph.params import Params
from sensorgraph_flows.scaffolding.quoting import quoted


@given(
    st.from_regex(r"[0-9][0-9a-fox_.-]{0,5}|on|no|y|null|true|2025-0[1-9]-1[0-9]", fullmatch=True)
)
def test_any_name_that_we_accept_is_the_same_name_to_dvc(tmp_path_factory, name):
    text = quoted(f"format: 1\ndetectors: [pca]\nassets:\n  {name}: {{}}  # a note\n")
    (file := tmp_path_factory.mktemp("params") / "params.yaml").write_text(text)
    try:
        ours = list(Params.load(file).assets)
    except SensorgraphError as error:
        assert "quote" in str(error) or "letters" in str(error)
    else:
        assert (
            ours == list(parse_yaml(text, "params.yaml")["assets"]) == [name] and "# a note" in text
        )


def test_dates_are_quoted_wherever_they_stand():
    text = quoted(
        "a: &x 2025-03-01\nb: [[2025-03-01 08:00:00, 2025-03-02T09:00:00Z], *x]\nc: '2025-03-01'\n"
        "d: 8\n"
    )
    assert (
        json.dumps(parse_yaml(text, "params.yaml")) == json.dumps(yaml.safe_load(text))
        and quoted(text) == text
    )


def test_a_run_takes_a_bare_date_and_an_asset_named_08(workspace):
    shutil.copytree(workspace.root / "data/raw/plant", workspace.root / "data/raw/08")
    with (workspace.root / "params.yaml").open("a") as file:
        file.write("  08:\n    prepare:\n      exclude: [[2025-01-06, 2025-01-06 08:00:00]]\n")
    assert "promote 08" in workspace.run() and "put in quotes" in workspace.output
    assert workspace.json("artifacts/08/pca/model/model.json")["period"][0] >= "2025-01-06T08"
    assert "up to date" in workspace.call("dvc", "status")
