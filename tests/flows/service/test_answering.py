"""People answer incidents in a browser, alone and at the same time."""

import httpx
from playwright.sync_api import expect

from sensorgraph.incidents.ledger import Ledger
from sensorgraph.registry import promotion
from sensorgraph.registry.store import CHAMPION
from sensorgraph.workspace.health import RETRAINING, LastRun
from sensorgraph.workspace.locks import run_lock
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from tests.browsing import enter, refresh, serving
from tests.connected import FLOW


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_a_backlog_across_assets_is_searched_answered_at_once_and_walked_through(site, visit):
    site.set(assets={"other": {}})
    for hour in range(56):
        enter(site.root, "plant", f"flow{hour}", FLOW, hour * 24)
    enter(site.root, "plant", "falls", FLOW, 5, observed=0.5)
    enter(site.root, "other", "oil1", "Öl", 6)
    enter(site.root, "other", "oil2", "Öl", 7)
    ledger = Ledger.of(site.root)
    with serving(site.root) as url:
        page = visit(f"{url}/console/incidents")
        assert "59 incidents to answer" in page.inner_text("#found")
        page.get_by_role("button", name="Choose the 56 alike").first.click()
        page.get_by_label("Note").fill("The night's Flush")
        page.get_by_label("Note").press("Enter")  # which must not choose a verdict
        press(page, "Dismiss")
        expect(page.locator("#found")).to_contain_text("3 incidents to answer")
        assert [one.verdict for one in ledger.incidents("plant")].count("dismiss") == 56

        page.get_by_label("Search", exact=True).fill("öl")
        press(page, "Search")
        page.locator("#found li a").first.click()
        for name in ("oil2", "oil1"):  # the search holds from one to the next
            expect(page.locator(".trail")).to_contain_text(name)
            press(page, "Fault")
            expect(page.locator("#answers")).to_contain_text("Fault")
            name == "oil1" or page.click("#next")
        assert (
            "No other waits" in page.inner_text(".trail") and ledger.incident("falls").needs_answer
        )
        assert (
            len(httpx.get(f"{url}/incidents", params={"all": True, "search": "flush night"}).json())
            == 56
        )

        page.get_by_role("link", name="Silences").click()
        page.locator("#silence-flow55").get_by_role("button", name="Withdraw").click()
        expect(page.locator("#silences li")).to_have_count(55)
        page = visit(f"{url}/console/incidents/flow55")
        enter(site.root, "plant", "flow99", FLOW, 99 * 24)
        refresh(page)
        page.locator("#alike summary").click()
        press(page, "Choose all")
        press(page, "Fault")
        expect(page.locator("#answers li")).to_have_count(3)
        assert [ledger.incident(name).verdict for name in ("flow55", "flow99", "falls")] == [
            "fault",
            "fault",
            None,
        ]
        page.close()


def test_two_people_see_each_others_answers_and_what_came_of_them(site, visit):
    enter(site.root, "plant", "leak", FLOW, 24 * 90)
    ledger, whole = Ledger.of(site.root), AssetPaths(site.root, WHOLE_WORKSPACE)
    with serving(site.root) as url:
        first, second = (
            visit(f"{url}/console/incidents/leak", person) for person in ("first", "second")
        )
        # so it stays out of date
        second.evaluate("Object.defineProperty(document, 'hidden', {value: true})")
        second.get_by_label("Note").fill("Half a thought")
        first.get_by_label("Note").fill("A seal")
        press(first, "Fault")
        expect(first.locator("#outcome")).to_contain_text(
            "Version 1 was not trained on these readings"
        )

        press(second, "Normal")
        expect(second.locator("#verdict output")).to_contain_text("was answered 'fault' meanwhile")
        expect(second.locator("#answers .note")).to_have_text("A seal")
        assert "409" in visit.troubles.pop() and ledger.incident("leak").verdict == "fault"
        assert second.get_by_label("Note").input_value() == "Half a thought"
        second.get_by_label("Note").fill("")
        press(second, "Normal")
        expect(first.locator("#answers li")).to_have_count(2)  # by itself
        assert (ledger.incident("leak").verdict, ledger.incident("leak").note) == (
            "normal",
            "A seal",
        )

        with run_lock(site.root, RETRAINING):
            refresh(first)
            expect(first.locator("#outcome .pill")).to_have_text("Retraining")
        LastRun(started=4e9, ended=4e9, failure="the disk is full.").save(whole, RETRAINING)
        refresh(first)
        expect(first.locator("#outcome")).to_contain_text("The last run failed: the disk is full.")

        AssetPaths(site.root, "plant").review.write_text("<<<<<<< HEAD")
        press(first, "Dismiss")
        expect(first.locator("#verdict output")).to_contain_text(
            "It is saved, but no training can learn it"
        )
        expect(first.locator("#answers li")).to_have_count(3)
        assert ledger.incident("leak").verdict == "dismiss"
        first.close(), second.close()


def test_two_people_roll_back_once_and_every_decision_stays_on_the_page(site, visit):
    registry, first = site.registry, site.registry.version("plant", 1)
    for number in (2, 3):
        with registry.client() as client:
            client.create_model_version(
                "plant", first.source, first.run_id, {"digest": f"{number:032}", "detector": "pca"}
            )
        promotion.promote(registry, "plant", number, f"it has been put right on '0000000{number}'")
    enter(site.root, "plant", "00000003", FLOW)
    with serving(site.root) as url:
        pages = [
            visit(f"{url}/console/assets/plant/models", person) for person in ("first", "second")
        ]
        for page in pages:
            page.locator("#rollback summary").click()
        for page in pages:
            press(page, "Go back to version 2")
            expect(page.locator("#champion")).to_contain_text("Version 2 is the champion")
        assert (
            "Version 2 is already the champion" in page.inner_text("#rollback output")
            and "409" in visit.troubles.pop()
        )
        assert registry.aliased("plant", CHAMPION).number == 2
        promoted = page.locator("#decisions li", has_text="Version 3 was promoted")
        assert FLOW in promoted.get_by_role("link").inner_text() and "UTC" in promoted.inner_text()
        for page in pages:
            page.close()


def test_a_session_that_ends_keeps_the_note_and_no_other_console_is_signed_out(
    site, connected, visit, tmp_path
):
    enter(site.root, "plant", "leak", FLOW)
    with (
        serving(site.root, "hunter2") as url,
        serving(connected.copy(tmp_path / "other").root, "other") as other,
    ):
        for address, token in ((url, "hunter2"), (other, "other")):
            page = visit(address)
            page.get_by_label("Token").fill(token)
            press(page, "Sign in")
            expect(page.locator("h1")).to_contain_text("The fleet")
        page = visit(f"{url}/console/incidents/leak")
        page.get_by_label("Note").fill("A long story")
        page.evaluate("Object.defineProperty(document, 'hidden', {value: true})")
        cookies = page.context.cookies()
        page.context.clear_cookies()
        press(page, "Fault")
        for token, said in (("wrong", "That is not the token."), ("hunter2", "")):
            page.get_by_label("Token").fill(token)
            press(page, "Sign in")
            expect(page.locator("#signed-out output")).to_have_text(said)
        expect(page.locator("#answers .note")).to_have_text("A long story")
        assert page.locator("#offline").is_hidden()

        page.context.add_cookies(cookies)
        press(page, "Sign out")
        expect(page.locator("h1")).to_have_text("Sign in")
        assert "The fleet" in visit(other).inner_text("h1")
        assert len(visit.troubles) == 5 and all("401" in trouble for trouble in visit.troubles)
        visit.troubles.clear()
        page.close()
