import pytest
import yaml
from dvc.repo import Repo

from sensorgraph_flows.pipeline.lockfile import Lockfile

NAMES = ["first", "007", "a" * 140, "pompe à eau", "last"]


@pytest.fixture
def repo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stages = {
        name: {"cmd": f"say {name}: {'and ' * 30}", "outs": [f"{n}.txt"]}
        for n, name in enumerate(NAMES)
    }
    with Repo.init(".", no_scm=True) as repo:
        (tmp_path / "dvc.yaml").write_text(yaml.safe_dump({"stages": stages}, sort_keys=False))
        yield repo


def finished(repo, numbers, content):
    stages = [repo.index.stages[number] for number in numbers]
    for stage in stages:
        stage.outs[0].fs.pipe_file(stage.outs[0].fs_path, content)
        with repo.lock:
            stage.save_outs()
    return stages


def test_it_writes_the_same_bytes_as_dvc(repo, tmp_path):
    ours = tmp_path / "ours.lock"
    for numbers, content in [([0, 1, 2], b"one"), ([2, 3], b"two"), ([4, 1, 3, 0], b"three")]:
        stages = finished(repo, numbers, content)
        stages[0].dvcfile._lockfile.dump_stages(stages)
        Lockfile(ours).write(stages)
        assert ours.read_bytes() == (tmp_path / "dvc.lock").read_bytes()


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text + "datasets:\n- name: theirs\n  type: url\n",
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("  first:", "  # a remark\n  first:"),
        lambda text: text.replace("  first:", "  first: &same") + "  twin: *same\n",
        lambda text: yaml.safe_dump(yaml.safe_load(text), indent=4),
        lambda text: yaml.safe_dump(yaml.safe_load(text), default_flow_style=True),
        lambda text: text.rstrip(),
    ],
    ids=[
        "another section",
        "line ends",
        "comment",
        "anchor",
        "indentation",
        "flow style",
        "no last line end",
    ],
)
def test_a_file_of_another_shape_loses_nothing(repo, tmp_path, edit):
    file = tmp_path / "dvc.lock"
    Lockfile(file).write(finished(repo, range(4), b"one"))
    file.write_bytes(edit(file.read_text()).encode())
    before = yaml.safe_load(file.read_text())

    Lockfile(file).write(finished(repo, [0, 4], b"longer"))

    after = yaml.safe_load(file.read_text())
    assert [after["stages"].pop(name)["outs"][0]["size"] for name in ("first", "last")] == [6, 6]
    del before["stages"]["first"]
    assert after == before
