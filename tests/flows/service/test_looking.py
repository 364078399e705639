"""An engineer looks at the fleet, the scores, the sensors and the graph in a browser."""

import re
import time
from datetime import datetime

import httpx
import polars as pl
from playwright.sync_api import expect

from sensorgraph.core.time import tick_of
from sensorgraph.history.journal import Journal
from sensorgraph.incidents.ledger import Ledger
from tests.browsing import enter, refresh, scrolls_sideways, serving, swipe_up
from tests.connected import FLOW, rows
from tests.pump import HISTORY
from tests.workspaces import Workspace


def trace(page, plot, name):
    return page.evaluate(
        "([plot, name]) => byId(plot).data.find((trace) => trace.name === name)", [plot, name]
    )


def test_from_the_score_to_an_incident_its_sensor_and_the_graph_on_a_desk_and_on_a_phone(
    site, visit
):
    site.insert(rows(slice(300, 340), slice(2000, 2100))[HISTORY : HISTORY + 2050])
    site.monitor_once()
    ended, going_on = site.incidents
    with serving(site.root) as url:
        page = visit(f"{url}/console/assets/plant")
        expect(page.locator("#marks a")).to_have_count(1)
        assert page.url.endswith("?last=1d")
        page.get_by_role("button", name="Week").click()
        expect(page.locator("#marks a")).to_have_count(2)
        page.locator(f"#marks a[href$='{ended.id}']").click()
        expect(page.locator(".trail")).to_contain_text(ended.id)
        assert "share: How much" in page.inner_text("#its-sensors")

        page.locator("#its-sensors a").first.click()
        page.locator("#trend .scatterlayer .trace").first.wait_for()
        observed, expected = (trace(page, "course", name) for name in ("observed", "expected"))
        off = [
            x for x, read, due in zip(observed["x"], observed["y"], expected["y"]) if read - due > 3
        ]
        assert ended.start[:13] == off[0][:13] and trace(page, "course", "usual range")["y"]
        assert "output" in page.inner_text("#role") and "speed" in page.inner_text("#graph")
        box, before = page.locator("#course .nsewdrag").bounding_box(), page.url
        page.mouse.move(box["x"] + 200, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 300, box["y"] + 50, steps=4)
        page.mouse.up()
        expect(page.locator("#course-points")).to_have_text("")  # the rows themselves
        assert page.url != before and "to=2025" in page.url

        page.get_by_role("link", name="Sensors", exact=True).click()
        names = page.locator("[data-name]:visible")
        assert names.count() == 4 and names.first.get_attribute("data-name") == FLOW
        assert going_on.id in names.first.locator(".pill").get_attribute("href")
        page.get_by_label("Find a sensor").fill("PRES")
        expect(names).to_have_count(1)

        page.get_by_role("link", name="Graph", exact=True).click()
        assert (
            FLOW in page.inner_text(".broken-relations")
            and page.locator("#graph .groups .broken").count()
        )
        page.get_by_label("Find a sensor in the graph").fill("speed")
        page.keyboard.press("Enter")
        assert page.inner_text("#graph h3") == "speed" and page.url.endswith("?sensor=speed")
        assert FLOW in page.inner_text(".neighbours li.broken") and page.locator("img").count() == 0
        page.close()

        asset = f"{url}/console/assets/plant"
        for address in (
            url,
            f"{url}/console/incidents",
            *(f"{asset}/{tab}" for tab in ("sensors", "graph", "models")),
        ):
            assert not scrolls_sideways(visit(address, "phone")), address
        charts = {
            asset: "#timeline",
            f"{asset}/sensor?name=oil": "#course",
            f"{url}/console/incidents/{ended.id}": "#curves",
        }
        for address, chart in charts.items():
            phone = visit(address, "phone")
            phone.locator(f"{chart} .scatterlayer .trace").first.wait_for()
            assert (
                swipe_up(phone, chart) > 50
                and not scrolls_sideways(phone)
                and "from=" not in phone.url
            )
        phone.close()


def test_the_fleet_says_what_is_so(site, visit):
    names = ["shift", "leak", "hidden", "silent", "stopped", "cron", "tested"]
    site.set(assets={name: {} for name in names})
    journal = Journal(site.root)
    registry = site.registry
    champion = site.registry.version("plant", 1)
    for name in names:
        with registry.client() as client:
            client.create_registered_model(name)
            client.create_model_version(name, champion.source, champion.run_id, champion.tags)
            client.set_registered_model_alias(name, "champion", "1")
        latest = [0, 1.0, 2.0, name == "leak", "ok", None]
        heard = time.time() - 86400 * (name == "cron")
        journal.note(
            name,
            first="2025-01-01T00:00:00",
            newest="2025-03-01T00:00:00",
            latest=latest,
            heard=heard,
        )
    journal.note("stopped", due=time.time())
    enter(site.root, "shift", "old", "oil", is_open=True, kind="lasting", severity=90.0)
    enter(site.root, "leak", "new", "flow", 900, is_open=True, severity=2.0)
    enter(site.root, "hidden", "known", "oil", is_open=True)
    enter(site.root, "hidden", "unknown", "pressure", 9)
    enter(site.root, "silent", "feed", "", is_open=True, kind="data", problem="silent", sensors=())
    enter(site.root, "tested", "test", "speed", is_open=True, recording="test data")
    for name in ("new", "known", "feed"):
        Ledger.of(site.root).mark(name, "fault")

    with serving(site.root) as url:
        page = visit(url)
        lines = {
            line.locator(".name").inner_text(): line.inner_text()
            for line in page.locator(".fleet > li").all()
        }
        assert list(lines)[:2] == ["leak", "shift"] and re.search(
            r"(?s)pressure read.*oil read", lines["hidden"]
        )
        assert (
            lines["silent"].startswith("Not working")
            and "The monitor has stopped" in lines["stopped"]
        )
        assert lines["cron"].startswith("No new rows") and "in test data" in lines["tested"]
        assert page.locator(".tiles b").all_inner_texts() == ["4", "3", "2"]

        site.set(assets={"added": {}})
        enter(site.root, "added", "told", "oil")
        assert httpx.get(f"{url}/console/incidents/told").status_code == 200
        refresh(page)
        expect(page.get_by_role("link", name="added")).to_be_visible()
        course = visit(f"{url}/console/incidents/test").inner_text("#period-of-incident")
        assert (
            "not in live rows" in course and "still going on" not in course and "Open" not in course
        )
        page.close()


def test_times_are_in_the_assets_zone_which_is_named(visit, tmp_path):
    frame = rows(slice(300, 340)).with_columns(pl.col("timestamp").dt.to_string("%FT%T+02:00"))
    frame[:HISTORY].write_csv(tmp_path / "history.csv")
    Workspace(tmp_path).cli("init", "zoned", "--train", "history.csv", "--detectors", "fusion")
    site = Workspace(tmp_path / "zoned")
    site.build()
    site.cli("promote", 1)
    with serving(site.root) as url:
        httpx.post(
            f"{url}/assets/plant/score", json={"rows": frame[HISTORY : HISTORY + 500].to_dicts()}
        ).raise_for_status()
        page = visit(f"{url}/console/assets/plant?from=2025-03-03T06:00")
        expect(page.locator("#incidents")).to_contain_text("3 Mar 2025 07:00 UTC+02:00")
        assert trace(page, "timeline", "score")["x"][0].startswith("2025-03-03T06:00")
        assert "Times are in UTC+02:00" in page.text_content("#timeline")

        site.set(assets={"plant": {"read": {"timezone": "America/St_Johns"}}})
        page = visit(f"{url}/console/assets/plant/sensor?name=oil&last=all")
        page.locator("#course .scatterlayer .trace").first.wait_for()
        first = datetime.fromisoformat(trace(page, "course", "observed")["x"][0])
        assert f"{first:%d %H:%M}"[:-1] == "28 18:3" and "NST" in page.inner_text("#head")
        in_summer = page.evaluate(
            "(time) => clockOf(true, 'America/St_Johns').at(time)",
            tick_of("2025-07-01T12:00") // 1000,
        )
        assert in_summer.startswith("2025-07-01T09:30")
        page.close()
