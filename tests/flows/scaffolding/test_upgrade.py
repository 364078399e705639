"""Upgrades to a pipeline that no release has yet, so that each kind of change is tried."""

import shutil

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from sensorgraph import SensorgraphError
from sensorgraph_flows.scaffolding import upgrade
from sensorgraph_flows.scaffolding.merge import Conflict, merge
from sensorgraph_flows.scaffolding.upgrade import (
    Upgrade,
    format_of,
    pipeline_templates,
    upgrade_before_run,
)

TODAY = pipeline_templates()[-1].read_text()
NEXT_FORMAT = len(pipeline_templates()) + 1


def next_pipeline():
    pipeline = yaml.safe_load(TODAY)
    stages = pipeline["stages"]
    stages["configure"]["meta"] = {"format": NEXT_FORMAT}
    stages["validate"]["do"]["deps"].append("data/raw/${key}")
    stages["train"]["outs"].remove("artifacts/${item.asset}/${item.detector}/graph.graphml")
    stages["link"]["cmd"] += " --"
    del stages["evaluate"]["plots"]
    stages["tally"] = {
        "cmd": "ls data/ingested > tally.txt",
        "deps": ["data/ingested"],
        "outs": ["tally.txt"],
    }
    return pipeline


@pytest.fixture
def next_release(tmp_path, monkeypatch):
    monkeypatch.setattr(
        upgrade, "TEMPLATES", shutil.copytree(upgrade.TEMPLATES, tmp_path / "templates")
    )
    (upgrade.TEMPLATES / f"dvc-{NEXT_FORMAT}.yaml").write_text(
        yaml.safe_dump(next_pipeline(), sort_keys=False)
    )
    with (upgrade.TEMPLATES / "gitignore").open("a") as file:
        file.write("/tally.txt\n")


def test_each_template_gives_its_own_format():
    assert [format_of(file) for file in pipeline_templates()] == list(range(1, NEXT_FORMAT))


@given(st.sets(st.integers(0, TODAY.count("\n") - 1), max_size=30), st.booleans())
def test_comments_survive_wherever_they_are(places, on_own_line):
    lines = TODAY.splitlines()
    for place in places:
        lines[place] += ("\n" if on_own_line else "") + f"  # note {place}."
    merged = merge("\n".join(lines), TODAY, yaml.safe_dump(next_pipeline()))
    assert yaml.safe_load(merged) == next_pipeline()
    assert [merged.count(f"# note {place}.") for place in places] == [1] * len(places)


@pytest.mark.parametrize("brackets", [False, None, True])
def test_any_style_of_yaml_keeps_the_users_own_entries(brackets):
    theirs, expected = yaml.safe_load(TODAY), next_pipeline()
    for pipeline in (theirs, expected):
        pipeline["stages"]["validate"]["do"]["deps"].insert(0, "rules.txt")
        pipeline["stages"]["train"]["frozen"] = True
        del pipeline["stages"]["link"]
    merged = merge(
        yaml.safe_dump(theirs, default_flow_style=brackets), TODAY, yaml.safe_dump(next_pipeline())
    )
    assert yaml.safe_load(merged) == expected


def test_an_upgraded_workspace_runs_with_the_stage_that_dvc_added(workspace, next_release):
    workspace.call(
        "dvc",
        "stage",
        "add",
        "-n",
        "mine",
        "-d",
        "params.yaml",
        "-O",
        "mine.txt",
        "date > mine.txt",
    )
    file = workspace.root / "dvc.yaml"
    file.write_text(theirs := file.read_text().replace("  prepare:", "  # Ask first.\n  prepare:"))
    upgrade_before_run(workspace.root)
    assert format_of(file) == NEXT_FORMAT and Upgrade.plan(workspace.root).diff == ""
    assert (
        "  # Ask first.\n  prepare:" in file.read_text()
        and theirs[theirs.index("  mine:") :] in file.read_text()
    )
    assert "/tally.txt" in (workspace.root / ".gitignore").read_text()
    workspace.call("dvc", "repro", "tally", "mine", "validate")
    assert (workspace.root / "tally.txt").read_text() == "plant\n" and (
        workspace.root / "mine.txt"
    ).exists()


@pytest.mark.parametrize(
    ("theirs", "place"),
    [
        (
            TODAY.replace("cmd: sensorgraph stage link", "cmd: nice sensorgraph stage link"),
            "stages.link.cmd",
        ),
        (TODAY + "  tally:\n    cmd: mine\n", "stages.tally"),
    ],
    ids=["the same key", "the same name"],
)
def test_a_conflict_is_named_and_changes_nothing(tmp_path, next_release, theirs, place):
    (tmp_path / "dvc.yaml").write_text(theirs)
    with pytest.raises(
        Conflict, match=f"dvc.yaml cannot be upgraded: you have changed `{place}`.*Set it to"
    ):
        upgrade_before_run(tmp_path)
    assert (tmp_path / "dvc.yaml").read_text() == theirs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (yaml.safe_dump(next_pipeline()), "Upgrade sensorgraph"),
        ("stages: [", "not valid YAML"),
        ("", "`configure`"),
    ],
    ids=["newer", "broken", "empty"],
)
def test_a_pipeline_that_cannot_be_used_is_refused(tmp_path, text, message):
    (tmp_path / "dvc.yaml").write_text(text)
    with pytest.raises(SensorgraphError, match=message):
        upgrade_before_run(tmp_path)
