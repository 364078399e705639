"""From a row in a database to a new champion, through the real commands and a browser."""

import subprocess
from contextlib import suppress

import httpx
import pytest
from playwright.sync_api import expect

from sensorgraph.core.time import tick_of
from tests.connected import FLOW, ROWS, rows
from tests.pump import HISTORY
from tests.servers import answers, webhook
from tests.workspaces import Workspace, free_port, wait_for

pytestmark = pytest.mark.slow

NOTE = "New meter <script>alert(2)</script>"


def test_a_replaced_part_is_told_once_answered_in_the_browser_and_learned(site, visit):
    frame, port, store = rows(slice(300, None), size=-3), free_port(), site.store()
    console = f"http://127.0.0.1:{port}"

    def arrive(start, end):
        site.insert(frame[start:end])
        newest = frame["timestamp"][end - 1].isoformat()
        wait_for(lambda: tick_of(store.state.recorded or 0) == tick_of(newest), 60)

    with webhook(told := []) as url:
        site.env = {
            "SENSORGRAPH_WEBHOOK": url,
            "SENSORGRAPH_CONSOLE": console,
            "SENSORGRAPH_TOKEN": "hunter2",
        }
        with (
            site.started("sensorgraph", "monitor", stdout=subprocess.DEVNULL),
            site.started(
                "sensorgraph", "serve", "--port", port, "--poll", 0.5, stdout=subprocess.DEVNULL
            ),
        ):
            arrive(HISTORY, HISTORY + 400)
            arrive(HISTORY + 400, HISTORY + 3000)
            wait_for(lambda: told and answers(f"{console}/health"), 60)

            page = visit(told[0]["url"])
            assert "401" in visit.troubles.pop()
            page.get_by_label("Token").fill("hunter2")
            page.get_by_role("button", name="Sign in").click()
            page.locator("#curves .scatterlayer .trace").first.wait_for()
            assert FLOW in page.locator("h1").inner_text()
            page.get_by_label("Note").fill(NOTE)
            page.get_by_role("button", name="Normal").click()
            expect(page.locator("#answers .note")).to_have_text(NOTE)
            expect(page.locator("#outcome")).to_contain_text(
                "The next run learns it. None is scheduled"
            )

            assert "promote" in site.run()[-1]
            assert site.registry.last_known("plant").version == 2
            expect(page.locator("#outcome")).to_contain_text("It is learned by version 2")
            for _ in range(2):  # so one whole round of the monitor has begun since the promotion
                wait_for(lambda due=store.state.due: store.state.due > due)
            arrive(HISTORY + 3000, ROWS)
            wait_for(lambda: len(told) > 1, 20)
            assert [message["state"] for message in told] == ["opened", "ended"] and len(
                site.incidents
            ) == 1
            later = store.scores(
                tick_of(frame["timestamp"][HISTORY + 3000].isoformat()), 1 << 60, False
            )
            assert (
                len(later) == 3000
                and (later["status"] == "ok").all()
                and later["alarm"].mean() < 0.02
            )

            page.get_by_role("link", name="Fleet").click()
            expect(page.locator(".fleet .pill")).to_have_text("Quiet")
            page.get_by_role("link", name="plant", exact=True).click()
            page.locator("#timeline .scatterlayer .trace").first.wait_for()
            page.locator("#maintenance summary").click()
            page.get_by_label("Start").fill("2025-04-01 08:00")
            page.get_by_label("End").fill("2025-04-01")
            page.get_by_role("button", name="Add", exact=True).click()
            page.get_by_role("button", name="Withdraw").click()
            expect(page.locator("#silences li")).to_have_count(0)
            page.get_by_role("link", name="Models").click()
            assert FLOW in page.locator(
                "#champion a"
            ).inner_text() and "Version 1" in page.inner_text("#contest th >> nth=2")
            for action, button, champion in (
                ("#rollback", "Go back", 1),
                ("#promote-2", "Make it", 2),
            ):
                page.locator(f"{action} summary").click()
                page.get_by_role("button", name=button).click()
                page.get_by_text(f"Version {champion} is the champion").wait_for()
                assert site.registry.aliased("plant", "champion").number == champion
            decisions = [
                line.partition(":")[0] for line in page.locator("#decisions b").all_inner_texts()
            ]
            assert decisions == [
                *(
                    "Version 2 was promoted by a person",
                    "Version 1 was restored",
                    "Version 2 was rolled back",
                ),
                *("Version 2 was promoted", "Version 1 was promoted by a person"),
            ]
            page.close()


def test_the_demo_shows_an_incident_and_tells_none_of_the_users_people(tmp_path):
    here, port = Workspace(tmp_path), free_port()

    def incidents():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{port}/incidents").json()

    with webhook(told := []) as url:
        here.env = {"SENSORGRAPH_WEBHOOK": url, "TMPDIR": str(tmp_path)}
        with here.started("sensorgraph", "demo", "--port", port, stdout=subprocess.DEVNULL) as demo:
            first = wait_for(incidents, 180)[0]
            assert httpx.get(f"http://127.0.0.1:{port}/incidents/{first['id']}", timeout=30).json()[
                "curves"
            ]
            assert (
                "This is a simulated plant"
                in httpx.get(f"http://127.0.0.1:{port}/", timeout=30).text
            )
            demo.terminate()
            assert demo.wait(30) == 0
    assert told == [] and not list(tmp_path.glob("sensorgraph-*"))
