from datetime import datetime, timedelta, timezone

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from playwright.sync_api import expect

import sensorgraph
from sensorgraph.core.scores import Scores
from sensorgraph.incidents.ledger import Ledger
from sensorgraph.report.figures import timeline
from sensorgraph.report.formats import percent
from sensorgraph.report.graph_figure import short_labels
from sensorgraph.report.page import write_index, write_page
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.retraining.tasks import promote_and_report
from tests.browsing import scrolls_sideways, swipe_up
from tests.workspaces import Workspace

HOSTILE = "</script><img src=x onerror=alert(1)><b>"


def test_clicking_an_event_opens_its_curves(finished, visit):
    page = visit(finished.root / "reports/index.html")
    page.click("text=plant")
    assert "champion, version 1" in page.inner_text("#verdict")
    events = finished.json("artifacts/plant/pca/events.json")["events"]
    place = next(place for place, event in enumerate(events) if place and event["relations"])
    event = events[place]
    page.locator("#events tr[tabindex]").nth(place).click()
    page.wait_for_selector(f"#curves .annotation-text >> text={event['sensors'][0]['sensor']}")
    names = page.evaluate("document.getElementById('curves').data.map(trace => trace.name)")
    assert (
        names[:2] == ["expected", "observed"]
        and page.locator("#curves .scatterlayer path.js-line").count() >= 2
    )
    assert event["start"][:16].replace("T", " ") in page.inner_text("#story")
    assert "random" in page.inner_text("#detectors") and page.locator("#graph path.broken").count()
    page.locator("#graph svg g", has_text="LIT101").locator("circle").click()
    assert page.inner_text("#graph h3") == "LIT101" and "AUC-PR: How well" in page.inner_text(
        "main"
    )


def test_it_leads_with_the_incidents_and_a_note_stays_text(workspace, visit):
    incident = Ledger.of(workspace.root).incidents("plant")[1]
    workspace.cli("mark", incident.id, "fault", "--note", HOSTILE)
    promote_and_report.fn(
        [AssetPaths(workspace.root, "plant", "pca")],
        workspace.params.assets["plant"].model_dump(mode="json"),
    )
    page = visit(workspace.root / "reports/plant/report.html")
    assert page.locator("h2").first.inner_text().startswith("Incidents")
    page.click(f"#incidents >> text={incident.id}")
    page.wait_for_selector(
        f"#incident-curves .annotation-text >> text={incident.sensors[0].sensor}"
    )
    assert HOSTILE in page.inner_text("#incident-story") and page.locator("img").count() == 0


def test_sensor_names_stay_text(small, visit, tmp_path):
    history, test = (frame.rename({"FIT102": HOSTILE}) for frame in small)
    model = sensorgraph.fit(history, "gdn", train={"preset": "quick"})
    faulty = test[:600].with_columns(pl.col(HOSTILE) + 90 * (pl.int_range(600) > 500))
    rows = model.read(faulty)
    write_page(tmp_path / "r.html", HOSTILE, *model.run(rows), scored=(model, rows))
    page = visit(tmp_path / "r.html")
    page.wait_for_selector("#map .textpoint")
    page.wait_for_selector("#curves .annotation-text")
    page.wait_for_selector("#views .ytick")
    for part in ("h1", "#sensors", "#curves", "#graph", "#own-graph", "#map", "#views"):
        assert HOSTILE in page.text_content(part)
    assert page.locator("img").count() == 0


def drawn(page, plots):
    page.wait_for_selector(f"{plots} .hm image")
    return page.eval_on_selector_all(plots, "plots => plots.map(plot => plot.data[0].z)")


def test_grelens_graph_during_an_event_stands_beside_its_usual_one(fitted, plant, visit, tmp_path):
    model, test = fitted("grelen"), plant.test.to_frame()[:3000]
    rows = model.read(test)
    scores, events = model.run(rows)
    write_page(tmp_path / "r.html", "plant", scores, events, scored=(model, rows))
    page = visit(tmp_path / "r.html")
    page.locator("#events tr[tabindex]").first.click()
    usual, during = drawn(page, "#event-views > div")
    source, target, weight = model.graph_during(test, events[0]).views["posterior"][0]
    assert (
        during[model.sensors.index(target)][model.sensors.index(source)] == round(weight, 3)
        and during != usual
    )
    assert drawn(page, "#views > div")[0] == usual and "type_3" in page.text_content("#views")


def test_fusagnets_codes_are_drawn(fitted, plant, visit, tmp_path):
    model = fitted("fusagnet")
    rows = plant.test.take(slice(200))
    write_page(tmp_path / "r.html", "plant", *model.run(rows), scored=(model, rows))
    (codes,) = drawn(visit(tmp_path / "r.html"), "#codes")
    np.testing.assert_allclose(codes, np.reshape(model.graph.codes, (20, -1)), atol=1e-3)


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
    write_page(tmp_path / "r.html", "long", scores, events)
    assert (tmp_path / "r.html").stat().st_size < 10e6 and max(timeline(scores)["score"]) == 9


LONG_TAGS = [
    f"Plant.North.Line{line}.{unit}{number:02}.{quantity}.ProcessValue"
    for line in (1, 2)
    for unit in ("FeedwaterPump", "CondensatePump", "Compressor")
    for number in range(5)
    for quantity in (
        "BearingTemperatureDE",
        "BearingTemperatureNDE",
        "MotorCurrent",
        "Flow",
        "DischargePressure",
    )
]


@given(
    st.lists(
        st.lists(
            st.sampled_from(["Plant", "A_", ".", "…", "Temperature ", "1", "12"]), min_size=1
        ).map("".join),
        unique=True,
    )
)
@example(LONG_TAGS)
def test_no_two_sensors_get_the_same_label(names):
    labels = short_labels(names)
    assert len(set(labels)) == len(names) and all(
        len(label) <= len(name) for label, name in zip(labels, names)
    )


def test_a_wide_report_names_neighbours_in_full_has_its_dates_and_fits_a_phone(visit, tmp_path):
    random, rows = np.random.default_rng(0), 1500
    values = random.normal(size=(rows, 30)).cumsum(0).repeat(5, axis=1) % 7 + 0.1 * random.normal(
        size=(rows, 150)
    )
    times = pl.datetime_range(datetime(2025, 7, 1, 15, 20), datetime(2025, 7, 3), "1m", eager=True)[
        :rows
    ]
    frame = pl.DataFrame(values, LONG_TAGS).with_columns(
        timestamp=times.dt.to_string("%FT%T+02:00")
    )
    sensorgraph.fit(frame[:1200], prepare={"habits": False}).save(tmp_path / "model")
    faulty = frame.with_columns(pl.col(LONG_TAGS[7]) + 5 * (pl.int_range(rows) > 1400))
    pl.concat([faulty[:100], faulty[200:]]).write_csv(tmp_path / "rows.csv")
    Workspace(tmp_path).cli(
        "report", "rows.csv", "--model", "model", "--out", "r.html", "--no-open"
    )

    page = visit(tmp_path / "r.html", "phone")
    expect(page.locator("#graph h3")).to_have_text(LONG_TAGS[7])
    assert set(page.locator(".neighbours li.broken button").all_inner_texts()) & set(
        LONG_TAGS[5:10]
    )
    assert len(set(page.locator("#graph .groups li").all_text_contents())) == 150
    assert f"Written on {datetime.now(timezone(timedelta(hours=2))).day} " in page.inner_text(
        "#dates"
    )
    assert "from 1 Jul 2025 15:20 UTC+02:00" in page.inner_text("#dates")
    assert page.evaluate("document.getElementById('timeline').data[0].x[0]").startswith(
        "2025-07-01T15:20"
    )
    assert "1 Jul 2025 17:00 UTC+02:00" in page.inner_text("#outages")
    assert swipe_up(page, "#timeline") > 50 and not scrolls_sideways(page)


def test_the_index_gives_the_champions_own_figures(workspace, visit):
    own = workspace.json("artifacts/plant/pca/metrics.json")
    (workspace.root / "data/raw/plant/test/test.csv").unlink()
    (workspace.root / "data/ingested/plant/test.parquet").unlink()
    workspace.set(detectors=["mahalanobis"], promotion={"mode": "manual"})
    summary = promote_and_report.fn(
        workspace.build(), workspace.params.assets["plant"].model_dump(mode="json")
    )
    assert (
        summary["tested"] == "version 2 (mahalanobis)"
        and summary["false_alarm_rate"] != own["false_alarm_rate"]
    )
    write_index(workspace.root / "reports/index.html", [summary])
    cells = visit(workspace.root / "reports/index.html").locator("td").all_inner_texts()
    assert cells[2:5] == [
        "pca, version 1",
        percent(own["false_alarm_rate"]),
        percent(own["event_recall"]),
    ]
    assert not scrolls_sideways(visit(workspace.root / "reports/plant/report.html", "phone"))
