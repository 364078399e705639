import pytest

from sensorgraph.core.storage import write_json
from sensorgraph.core.text.markdown import literal
from tests.workspaces import Workspace


def test_a_mean_is_over_the_assets_that_every_detector_has(tmp_path):
    (tmp_path / "params.yaml").write_text("detectors: [fusion, pca, gdn]\nassets: {a: , b: , c: }")
    (tmp_path / "dvc.yaml").touch()
    figures = {"a/fusion": 0.9, "b/fusion": 0.7, "c/fusion": 0.1, "a/pca": 0.5, "b/pca": 0.3}
    for pair, value in figures.items():
        about = {"labels": "injected" if pair[0] == "b" else "labelled", "simulated": False}
        write_json(
            tmp_path / "artifacts" / pair / "metrics.json",
            about | {"pa_f1": value, "random_pa_f1": value / 2},
        )
    said = Workspace(tmp_path).call("sensorgraph", "results", "--metric", "pa_f1", fresh=True)
    lines = [" ".join(line.split()) for line in said.splitlines()]
    assert lines[:3] == [
        "pa_f1 a b* c mean",
        "fusion 0.900 (0.450) 0.700 (0.350) 0.100 (0.050) 0.800 (0.400)",
        "pca 0.500 (0.250) 0.300 (0.150) n/a 0.400 (0.200)",
    ]


@pytest.mark.parametrize(
    "text", ["<img src=x>", "[a](b)", "a | b", "_a_ *b* `c`", "a\n# b", "&lt;", "eh_gam_egan"]
)
def test_users_text_stays_text_in_markdown(text):
    from markdown_it import MarkdownIt

    ((only,),) = (token.children for token in MarkdownIt().parse(literal(text)) if token.children)
    assert (only.type, only.content) == ("text", text.replace("\n", " "))
