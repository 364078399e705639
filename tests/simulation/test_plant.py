import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.evaluation.incident_metrics import incident_metrics
from sensorgraph.simulation.plant import CAUSES, simulate
from sensorgraph.simulation.radio import ROOT, choose_routes
from sensorgraph.simulation.settings import SimulationSettings


def test_it_is_seeded_and_has_every_kind_of_fault(plant):
    np.testing.assert_array_equal(simulate().test.values, plant.test.values)
    assert {fault.kind for fault in plant.faults} == set(CAUSES)
    assert plant.test.labels.sum() == sum(fault.end - fault.start for fault in plant.faults)


def test_a_replay_stays_in_range(plant):
    for fault in (fault for fault in plant.faults if fault.kind == "replay"):
        column = plant.test.sensors.index(fault.cause)
        assert np.isin(
            plant.test.values[fault.start : fault.end, column], plant.history.values[:, column]
        ).all()


def test_routes_go_through_the_master_with_the_most_energy():
    positions = np.array([[1, 0], [1, 0.1], [3, 0], [3, 0.5]])
    routes = choose_routes(positions, np.array([0.2, 1, 1, 0.2]), list("aabb"))
    assert routes.parent.tolist() == [1, ROOT, 1, 2]
    assert (
        routes.delay[1] < routes.delay[2] < routes.delay[3]
        and routes.loss[1] < routes.loss[2] < routes.loss[3]
    )


def test_the_radio_loses_and_delays_readings():
    wired, radio = (
        simulate(SimulationSettings(history_days=1, test_days=1, radio=on)).history.values
        for on in (0, 1)
    )
    assert 0.01 < np.isnan(radio).mean() < 0.2
    late = (radio[1:] == wired[:-1]).mean(0) > 0.7
    assert late.any() and not late.all()


@pytest.fixture(scope="module")
def realistic():
    return simulate(SimulationSettings(history_days=28, test_days=18, realistic=True))


def test_the_realistic_plant_has_a_curve_growing_scatter_stops_and_weather(realistic):
    rows = realistic.history.to_frame()
    running = rows.filter(pl.col("P101") > 10)
    speed, current = running["P101"].to_numpy(), running["IT101"].to_numpy()
    off_a_line, off_a_curve = (
        current - np.polyval(np.polyfit(speed, current, degree), speed) for degree in (1, 3)
    )
    assert (
        off_a_line.std() > 2 * off_a_curve.std()
        and off_a_curve[speed > 60].std() > 2 * off_a_curve[speed < 40].std()
    )
    assert 0.02 < 1 - len(running) / len(rows) < 0.15 and rows["TT001"].std() > 3
    assert {sensor for edge in realistic.edges for sensor in edge} == set(realistic.history.sensors)


def test_its_small_faults_are_found_and_its_stops_are_ordinary(realistic):
    test, model = realistic.test, sensorgraph.fit(realistic.history.to_frame())
    metrics = incident_metrics(model.detect(test).incidents, test.clock, test.labels, test.interval)
    assert (test.to_frame()["P101"] < 10).sum() > 500
    assert metrics["faults_found"] >= 0.5 and metrics["false_incidents"] <= 1
