"""An incident's expected value is the same wherever a user meets it."""

import json
import re

import numpy as np
import polars as pl
import pytest

from sensorgraph.incidents.ledger import Ledger
from sensorgraph.report.incidents import ledger_incidents
from tests.connected import FLOW, rows
from tests.flows.service.test_console import console
from tests.pump import HISTORY


def mean_during(period, x, values):
    first, last = (np.datetime64(moment, "ms").astype(int) for moment in period)
    return np.mean([value for at, value in zip(x, values) if first <= at <= last])


def test_the_record_the_table_the_report_and_both_pages_agree(site):
    later = rows(slice(300, 340))[HISTORY : HISTORY + 500]
    site.insert(later)
    site.monitor_once()
    (incident,) = Ledger.of(site.root).incidents("plant")
    flow = incident.sensors[0]
    assert flow.sensor == FLOW
    assert flow.period == (incident.start, later["timestamp"][339].isoformat())
    assert flow.observed - flow.expected == pytest.approx(4, abs=0.2)

    model = site.model
    table = model.expected(later)
    (in_report,) = ledger_incidents([incident], model, [(None, model.read(later))])
    client = console(site)
    page = client.get(f"/console/incidents/{incident.id}").text
    on_page = json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', page, re.DOTALL)[1])

    assert on_page["graph"]["edges"] == model.relations.to_json()["edges"]

    for place, entry in enumerate(incident.sensors):
        during = pl.col("timestamp").is_between(*map(np.datetime64, entry.period))
        means = [table.filter(during, sensor=entry.sensor)["expected"].mean()]
        query = {"name": entry.sensor, "from": later["timestamp"][0].isoformat()}
        course = client.get("/assets/plant/sensor", params=query).json()
        for curve in (in_report["curves"][place], on_page["incident"]["curves"][place], course):
            means.append(mean_during(entry.period, curve["x"], curve["expected"]))
        assert means == pytest.approx([entry.expected] * 4, rel=1e-4)

    # A neighbour is judged without the faulty sensor, on its page as in the table.
    during = pl.col("timestamp").is_between(*map(np.datetime64, flow.period))
    in_table = table.filter(during, sensor="pressure")["expected"].mean()
    query = {"name": "pressure", "from": later["timestamp"][0].isoformat()}
    course = client.get("/assets/plant/sensor", params=query).json()
    on_its_page = mean_during(flow.period, course["x"], course["expected"])
    assert on_its_page == pytest.approx(in_table, rel=1e-4)
