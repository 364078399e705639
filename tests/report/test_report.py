import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.core.scores import Scores
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.report.figures import timeline
from sensorgraph.report.page import write_page
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.retraining.tasks import promote_and_report

HOSTILE = "</script><img src=x onerror=alert(1)><b>"


def test_clicking_an_event_opens_its_curves(finished, visit):
    page = visit(finished.root / "reports/index.html")
    page.click("text=plant")
    assert "champion, version 1" in page.inner_text("#verdict")
    event = finished.json("artifacts/plant/pca/events.json")["events"][1]
    page.locator("#events tr[tabindex]").nth(1).click()
    page.wait_for_selector(f"#curves .annotation-text >> text={event['sensors'][0]['sensor']}")
    names = page.evaluate("document.getElementById('curves').data.map(trace => trace.name)")
    assert names[:2] == ["expected", "observed"] and page.locator("#curves .scatterlayer path.js-line").count() >= 2
    assert event["start"][:16].replace("T", " ") in page.inner_text("#story")
    assert "random" in page.inner_text("#detectors")


def test_it_leads_with_the_incidents_and_a_note_stays_text(workspace, visit):
    incident = Ledger.of(workspace.root).incidents("plant")[1]
    workspace.cli("mark", incident.id, "fault", "--note", HOSTILE)
    promote_and_report.fn(
        [AssetPaths(workspace.root, "plant", "pca")], workspace.params.assets["plant"].model_dump(mode="json")
    )
    page = visit(workspace.root / "reports/plant/report.html")
    assert page.locator("h2").first.inner_text().startswith("Incidents")
    page.click(f"#incidents >> text={incident.id}")
    page.wait_for_selector(f"#incident-curves .annotation-text >> text={incident.sensors[0].sensor}")
    assert HOSTILE in page.inner_text("#incident-story") and page.locator("img").count() == 0


def test_sensor_names_stay_text(small, visit, tmp_path):
    history, test = (frame.rename({"FIT102": HOSTILE}) for frame in small)
    model = sensorgraph.fit(history, "gdn", train={"preset": "quick"})
    faulty = test[:600].with_columns(pl.col(HOSTILE) + 90 * (pl.int_range(600) > 500))
    write_page(tmp_path / "r.html", HOSTILE, *model.run(model.read(faulty)), model.graph)
    page = visit(tmp_path / "r.html")
    page.wait_for_selector("#map .textpoint")
    page.wait_for_selector("#curves .annotation-text")
    for part in ("h1", "#sensors", "#curves", "#map"):
        assert HOSTILE in page.text_content(part)
    assert page.locator("img").count() == 0


@pytest.mark.parametrize(
    ("file", "curves"), [("artifacts/plant/pca/scores.csv", 0), ("data/raw/plant/test/test.csv", 1)]
)
def test_a_report_from_a_file(workspace, visit, file, curves):
    workspace.cli("report", file, "--out", "r.html", "--no-open")
    page = visit(workspace.root / "r.html")
    page.wait_for_selector("#events .chosen")
    assert page.locator("#events tr[tabindex]").count() == len(
        workspace.json("artifacts/plant/pca/events.json")["events"]
    )
    assert page.locator("#curves .plot-container").count() == curves


def test_half_a_million_rows_stay_small_and_keep_their_peak(tmp_path):
    random = np.random.default_rng(0)
    scores = Scores.unscored(np.arange(500_000) * 10**6, "ok", tuple("abcd"), timed=True, utc=False)
    for array in (scores.score, scores.threshold, scores.observed, scores.expected):
        array[:] = random.random(array.shape)
    scores.score[123_457], scores.alarm[:] = 9, scores.score > 0.9
    sensors = [{"sensor": name, "share": 0.25} for name in "abcd"]
    events = [
        {
            "start": f"1970-01-0{1 + n % 5}T01:00",
            "end": f"1970-01-0{1 + n % 5}T09:00",
            "severity": 2,
            "sensors": sensors,
        }
        for n in range(5000)
    ]
    write_page(tmp_path / "r.html", "long", scores, events, None)
    assert (tmp_path / "r.html").stat().st_size < 10e6 and max(timeline(scores)["score"]) == 9
