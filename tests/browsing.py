"""A real console in this process, and what a person does in a browser."""

import threading
from contextlib import contextmanager

import uvicorn

from sensorgraph.core.time import HOUR, moved
from sensorgraph.incidents.incident import Incident, IncidentState, SensorEvidence
from sensorgraph.incidents.ledger import Ledger
from sensorgraph_flows.service.server import Server
from tests.workspaces import wait_for


@contextmanager
def serving(root, token=None):
    """Yields the console's address."""
    server = Server("127.0.0.1", 0)
    server.prepare(root, token, poll=0.5)
    running = uvicorn.Server(uvicorn.Config(server.app, log_level="warning"))
    thread = threading.Thread(target=running.run, args=[[server.listener]])
    thread.start()
    try:
        wait_for(lambda: running.started, every=0.02)
        yield server.url
    finally:
        running.should_exit = True
        thread.join()


def enter(root, asset, name, sensor, hour=0, is_open=False, observed=2.0, **fields):
    """Put an incident of ten minutes into the ledger, some hours after the start of 2025."""
    start = moved("2025-01-01T00:00:00", hour * HOUR)
    seen, state = moved(start, HOUR // 6), IncidentState.OPEN if is_open else IncidentState.ENDED
    sensors = (SensorEvidence(sensor, "measurement", 1.0, 1.0, observed),)
    times = {
        "start": start,
        "raised": start,
        "seen": seen,
        "end": None if is_open else seen,
        "interval": HOUR // 60,
    }
    incident = Incident(
        **{"id": name, "kind": "sudden", "state": state, "sensors": sensors, **times, **fields}
    )
    Ledger.of(root).restore(asset, [incident])


def refresh(page):
    """Have a page do now what it does every few seconds."""
    page.evaluate("refresh()")


def scrolls_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth") > page.viewport_size["width"]


def swipe_up(page, chart):
    """Swipe over a chart with a finger, and return how far the page has scrolled."""
    page.locator(chart).evaluate("chart => chart.scrollIntoView({block: 'end'})")
    box, before = page.locator(chart).bounding_box(), page.evaluate("scrollY")
    finger = page.context.new_cdp_session(page)
    x = box["x"] + box["width"] / 2
    y = box["y"] + box["height"] * 0.6
    finger.send(
        "Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [{"x": x, "y": y}]}
    )
    for step in range(1, 9):
        finger.send(
            "Input.dispatchTouchEvent",
            {"type": "touchMove", "touchPoints": [{"x": x + step, "y": y - 15 * step}]},
        )
    finger.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_timeout(200)
    return page.evaluate("scrollY") - before
