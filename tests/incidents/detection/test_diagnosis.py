from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import sensorgraph
from benchmarks.protocols.plant import causes_named
from sensorgraph.relations.graph import Edge, Graph
from tests.pump import FAULT, HISTORY, history_and_later, in_fault, pump


def test_the_true_cause_is_in_the_top_three(plant, fitted):
    named = causes_named(plant, fitted("fusion").explain(plant.test.to_frame()))
    assert len(named) >= 12 and np.mean(named) >= 0.9


def test_an_event_names_the_first_sensor_its_values_and_the_broken_relation(plant, fitted):
    rows = plant.history.take(slice(100, 400))
    values = rows.values.copy()
    first = rows.sensors.index("IT101")
    second = rows.sensors.index("DPIT201")
    values[100:160, first] += 3
    values[120:160, second] += 0.6
    (event,) = fitted("fusion").explain(replace(rows, values=values).to_frame())
    sensors = {entry["sensor"]: entry for entry in event["sensors"]}
    assert (
        event["start"] == rows.moment(rows.time[100])
        and not event["ongoing"]
        and event["severity"] > 1.5
    )
    assert set(list(sensors)[:3]) >= {"IT101", "DPIT201"} and event["first_sensor"] == "IT101"
    assert sensors["IT101"]["observed"] - sensors["IT101"]["expected"] == pytest.approx(3, abs=0.7)
    pairs = [{relation["source"], relation["target"]} for relation in event["relations"]]
    assert {"IT101", "P101"} in pairs or {"IT101", "FIT102"} in pairs


def test_the_change_between_two_graphs():
    def graph(**weights):
        return Graph(
            tuple("abc"), list("111"), [Edge(*pair, weight) for pair, weight in weights.items()]
        )

    changes = graph(ab=0.5, bc=0.9, ca=0.2).changes_since(graph(ab=0.52, bc=0.3, ac=0.7))
    pairs = {
        kind: [edge["source"] + edge["target"] for edge in edges] for kind, edges in changes.items()
    }
    assert pairs == {"gained": ["ca"], "lost": ["ac"], "shifted": ["bc"]}


@pytest.mark.parametrize("name", ["fusion", "gdn", "mahalanobis"])
def test_faulty_sensors_do_not_bend_what_is_expected_of_their_neighbours(plant, fitted, name):
    rows = plant.history.take(slice(100, 400))
    values = rows.values.copy()
    faulty = [rows.sensors.index(sensor) for sensor in ("IT101", "FIT201")]
    values[100:160, faulty] += [15, -40]
    scores = fitted(name).run(replace(rows, values=values))[0].take(slice(105, 160))
    miss = np.abs(scores.expected - rows.values[105:160]).mean(0) / plant.history.values.std(0)
    related = [
        rows.sensors.index(sensor) for sensor in ("P101", "FIT102", "P202", "IT201", "DPIT201")
    ]
    assert scores.alarm.all() and miss[faulty + related].max() < 0.25


def test_two_deviations_far_beyond_the_range_are_told_apart(plant, fitted):
    frame = plant.history.to_frame()[100:300]
    for larger, smaller in [("PIT101", "AIT301"), ("AIT301", "PIT101")]:
        late = pl.int_range(200) >= 100
        shifts = [
            pl.col(name) + late * size * np.ptp(plant.history.to_frame()[name].to_numpy())
            for name, size in [(larger, 200), (smaller, 20)]
        ]
        first, second = fitted("fusion").explain(frame.with_columns(shifts))[-1]["sensors"][:2]
        assert (first["sensor"], second["sensor"]) == (larger, smaller) and first[
            "share"
        ] > 5 * second["share"]


def test_of_two_twins_the_one_that_jumped_is_the_suspect():
    columns = {name: column for name, column in pump().items() if name in ("speed", "flow", "oil")}
    true_flow = columns["flow"].copy()
    towards_middle = -np.sign(columns["speed"][HISTORY + FAULT.start] - 1400)
    columns["flow"] += 3 * towards_middle * in_fault()
    history, later = history_and_later(columns)
    model = sensorgraph.fit(history)
    expected = model.run(model.read(later))[0].expected[FAULT, 1]
    assert (np.abs(expected - true_flow[in_fault()]) < 1).mean() > 0.9
