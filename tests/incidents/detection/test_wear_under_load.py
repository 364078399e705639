"""A loss of output shows only under load, and is small beside the weather."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from benchmarks.protocols.retraining import WEAR, WEAR_DAYS, changed
from sensorgraph.core.time import DAY, tick_of
from sensorgraph.evidence.statistics import average, held_average
from sensorgraph.params import AssetSettings
from sensorgraph.reading.read import read
from sensorgraph.scoring.model import Model
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select


@given(st.integers(0, 99), st.integers(1, 700), st.sampled_from([1, 50, 5000]))
def test_a_held_average_is_the_plain_one_of_the_known_values_in_any_chunks(seed, cut, duration):
    random, start = np.random.default_rng(seed), np.ones(1)
    series = np.where(random.random((701, 1)) < 0.6, np.nan, random.normal(size=(701, 1)))
    first = held_average(series[:cut], start, duration, 1)
    held = np.vstack([first, held_average(series[cut:], first[-1], duration, 1)])
    known = ~np.isnan(series[:, 0])
    np.testing.assert_allclose(held[known], average(series[known], start, duration, 1), atol=1e-9)
    np.testing.assert_allclose(np.diff(held[:, 0], prepend=1)[~known], 0, atol=1e-9)


@pytest.mark.slow
def test_a_real_turbine_that_loses_a_fifth_of_its_power_stays_open_through_a_calm_summer(shared):
    wear = WEAR["haute_borne"]
    settings = AssetSettings.parse({"sensors": {"wind*": {"role": "input"}}})
    rows = changed(read(shared / "data/field/haute_borne/R80721/history.csv.gz"), wear, WEAR_DAYS)
    day, references = (rows.clock - rows.clock[0]) / DAY, []
    for end in (365, 380):
        selection = select(rows.take(day < end), settings.prepare)
        prepared = prepare(selection, settings.prepare, settings.read, settings)
        relations = prepared.learn_relations(references=references).model
        references = [relations.reference]
    model = Model.trained_on(prepared, relations, settings.detector("fusion"), settings.calibration)
    incidents = model.detect(rows.take(day > wear.day)).incidents
    (loss,) = [one for one in incidents if one.is_open and one.main_sensors[0] == "power"]
    assert (
        tick_of(loss.raised) - rows.clock[0]
    ) / DAY < wear.day + 0.75 * WEAR_DAYS and loss.sensors[0].change < 0

    at_once = changed(read(shared / "data/field/haute_borne/R80721/history.csv.gz"), wear, 1e-6)
    incidents = model.detect(
        at_once.take(at_once.clock > at_once.clock[0] + (wear.day - 14) * DAY)
    ).incidents
    assert (
        len([one for one in incidents if one.kind == "lasting" and one.main_sensors[0] == "power"])
        == 1
    )


@pytest.mark.slow
def test_a_first_model_finds_a_loss_that_begins_in_a_calm(shared):
    rows = read(shared / "data/field/haute_borne/R80721/history.csv.gz")
    rows = changed(rows, replace(WEAR["haute_borne"], factor=-0.15, day=669), 1e-6)
    day = (rows.clock - rows.clock[0]) / DAY
    model = sensorgraph.fit(rows.take(day < 365).to_frame(), sensors={"wind*": {"role": "input"}})
    (loss,) = [one for one in model.detect(rows.take(day > 655)).incidents if one.is_open]
    assert loss.main_sensors == ["power"]
    assert loss.sensors[0].change < 0
    assert loss.raised < "2015-12"
