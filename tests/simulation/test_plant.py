import numpy as np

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
        assert np.isin(plant.test.values[fault.start : fault.end, column], plant.history.values[:, column]).all()


def test_routes_go_through_the_master_with_the_most_energy():
    positions = np.array([[1, 0], [1, 0.1], [3, 0], [3, 0.5]])
    routes = choose_routes(positions, np.array([0.2, 1, 1, 0.2]), list("aabb"))
    assert routes.parent.tolist() == [1, ROOT, 1, 2]
    assert routes.delay[1] < routes.delay[2] < routes.delay[3] and routes.loss[1] < routes.loss[2] < routes.loss[3]


def test_the_radio_loses_and_delays_readings():
    wired, radio = (simulate(SimulationSettings(history_days=1, test_days=1, radio=on)).history.values for on in (0, 1))
    assert 0.01 < np.isnan(radio).mean() < 0.2
    late = (radio[1:] == wired[:-1]).mean(0) > 0.7
    assert late.any() and not late.all()
