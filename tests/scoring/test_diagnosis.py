from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plant import causes_named
from sensorgraph.detectors.graph import Edge, Graph


def test_the_true_cause_is_in_the_top_three(plant, fitted):
    named = causes_named(plant, fitted("fusion").explain(plant.test.to_frame()))
    assert len(named) >= 12 and np.mean(named) >= 0.9


def test_an_event_names_the_first_sensor_its_values_and_the_broken_relation(plant, fitted):
    rows = plant.history.take(slice(100, 400))
    values, first, second = rows.values.copy(), rows.sensors.index("IT101"), rows.sensors.index("DPIT201")
    values[100:160, first] += 3
    values[120:160, second] += 0.6
    (event,) = fitted("fusion").explain(replace(rows, values=values).to_frame())
    sensors = {entry["sensor"]: entry for entry in event["sensors"]}
    assert event["start"] == rows.moment(rows.time[100]) and not event["ongoing"] and event["severity"] > 1.5
    assert set(list(sensors)[:3]) >= {"IT101", "DPIT201"} and event["first_sensor"] == "IT101"
    assert sensors["IT101"]["observed"] - sensors["IT101"]["expected"] == pytest.approx(3, abs=0.7)
    pairs = [{relation["source"], relation["target"]} for relation in event["relations"]]
    assert {"IT101", "P101"} in pairs or {"IT101", "FIT102"} in pairs


def test_the_change_between_two_graphs():
    def graph(**weights):
        return Graph(tuple("abc"), list("111"), [Edge(*pair, weight) for pair, weight in weights.items()])

    changes = graph(ab=0.5, bc=0.9, ca=0.2).changes_since(graph(ab=0.52, bc=0.3, ac=0.7))
    pairs = {kind: [edge["source"] + edge["target"] for edge in edges] for kind, edges in changes.items()}
    assert pairs == {"gained": ["ca"], "lost": ["ac"], "shifted": ["bc"]}
