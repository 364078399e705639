from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import sensorgraph
from sensorgraph.core.readings import Readings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.signals.kinds.signals import Signals
from sensorgraph.signals.settings import PrepareSettings, Timing
from sensorgraph.signals.timing.timeline import Timeline
from sensorgraph.training_data.feedback import TrainingFeedback
from sensorgraph.training_data.holdout import hold_out
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select

nan, SECOND = np.nan, 10**6


def steps(seconds, values, labels=None, **timing):
    rows = Readings(
        ("a",), np.array(values, np.float32)[:, None], np.array(seconds) * SECOND, labels
    )
    return Timeline(Signals(("a",)), Timing(**{"interval": SECOND} | timing)).push(rows, final=True)


def test_short_gaps_fill_from_the_past_only_and_not_across_segments():
    result = steps([0, 1, 2, 3, 4, 5, 500], [nan, 1, nan, nan, nan, 2, nan], max_fill=2).readings
    np.testing.assert_array_equal(result.values[:, 0], [nan, 1, 1, 1, nan, 2, nan])
    assert np.flatnonzero(result.starts).tolist() == [0, 1, 5, 6]


@pytest.mark.parametrize(("rule", "labels"), [("any", [1, -1, 1]), ("majority", [0, -1, 1])])
def test_resampling_takes_medians(rule, labels):
    given = np.array([0, 0, 1, 1], np.int8)
    result = steps(
        [0, 1, 9, 25],
        [1, 2, 9, 4],
        given,
        interval=10 * SECOND,
        resample=True,
        resample_labels=rule,
    )
    assert (result.readings.time // SECOND).tolist() == [0, 10, 20]
    assert result.readings.values[:, 0].tolist() == [2, 2, 4]
    assert (result.empty.tolist(), result.readings.labels.tolist()) == (
        [False, True, False],
        labels,
    )


def test_repeated_times_merge():
    assert steps([0, 0, 1, 1], [nan, 5, 6, 7]).readings.values[:, 0].tolist() == [5, 6]


def test_bad_periods_faults_alarms_and_stops_stay_out_of_training():
    values = np.column_stack([np.arange(400), np.ones(400)]).astype(np.float32)
    values[300:310, 1] = 0
    labels = np.zeros(400, np.int8)
    labels[100:110] = 1
    settings = PrepareSettings(
        look_back=390,
        kinds={"row": "measurement"},
        exclude=[(50, 59)],
        accept=[(250, 259)],
        machine_off=[{"sensor": "run", "below": 0.5}],
        restart_margin=5,
    )
    selection = select(
        Readings(("row", "run"), values, labels=labels),
        settings,
        TrainingFeedback(unanswered=[[200, 209], [250, 259]]),
    )
    prepared = prepare(selection, settings, ReadSettings())
    history = prepared.history
    rows = prepared.preparation.scaler.unscale(history.values)[:, 0].round()
    left_out = [*range(10), *range(50, 60), *range(100, 110), *range(200, 210), *range(300, 315)]
    assert rows.tolist() == sorted(set(range(400)) - set(left_out))
    targets = history.targets(4)
    assert (rows[targets] - rows[targets - 4] == 4).all()  # no window crosses a cut


def test_the_holdout_is_the_end_and_never_reaches_the_trial(plant):
    changed = plant.history.values.copy()
    changed[-1000:] += 100
    fits = []
    for readings in (plant.history, replace(plant.history, values=changed)):
        whole = select(readings, PrepareSettings())
        trial, holdout = hold_out(
            whole, 0.2, prepare(whole, PrepareSettings(), ReadSettings()).screen
        )
        assert holdout.time.min() > readings.time[trial.normal].max() and whole.normal.all()
        fits.append(prepare(trial, PrepareSettings(), ReadSettings()).preparation.to_json())
    assert fits[0] == fits[1]


def test_a_stopped_machine_says_so_and_raises_no_alarm(plant):
    off = {"machine_off": [{"sensor": "p101", "below": 1}], "restart_margin": 5}
    model = sensorgraph.fit(plant.history.to_frame(), prepare=off)
    values = plant.test.values[:200].copy()
    values[100:150] = 0
    scores = model.score(replace(plant.test.take(slice(200)), values=values).to_frame())
    assert scores["status"][99:160].to_list() == ["ok"] + ["machine_off"] * 55 + [
        "warming_up"
    ] * 4 + ["ok"]
    assert not scores["alarm"].any()


def test_a_dropout_is_reported_and_the_others_are_still_scored(plant, fitted):
    frame, faulty = plant.test.to_frame(), plant.test.labels == 1
    scores = fitted("fusion").score(
        frame.with_columns(pl.when(pl.int_range(pl.len()) < 100).then("FIT101").alias("FIT101"))
    )
    assert scores["status"][103:].str.ends_with("missing: FIT101").all()
    assert not scores["top_sensors"][103:].str.contains("FIT101").any()
    assert (
        scores["alarm"].to_numpy()[faulty].mean() > 0.5
        and scores["alarm"].to_numpy()[~faulty].mean() < 0.03
    )


def test_coarser_rounding_and_a_waking_constant_do_not_swamp_the_score(plant):
    def extended(readings, fine, constant):
        return readings.to_frame().with_columns(
            fine=fine(2.97 + pl.col("FIT301") / 3000), constant=constant
        )

    model = sensorgraph.fit(extended(plant.history, lambda column: column, 5.0))
    jitter = pl.Series(np.random.default_rng(0).normal(5, 0.01, len(plant.test)))
    clean = model.score(extended(plant.test, lambda column: column, 5.0))["alarm"]
    rough = model.score(extended(plant.test, lambda column: column.round(2), jitter))["alarm"]
    assert clean.mean() > 0.08 and (clean != rough).mean() < 0.02


def test_a_dead_sensor_is_not_mistaken_for_rounding(plant):
    model = sensorgraph.fit(plant.history.to_frame())
    assert model.score(plant.test.to_frame()[:300].with_columns(DPIT201=0.0))["alarm"][20:].all()


def test_an_on_change_export_is_resampled_by_itself(plant):
    def compressed(readings):
        long = (
            readings.to_frame()
            .drop("label", strict=False)
            .unpivot(index="timestamp", variable_name="tag")
        )
        lag = np.random.default_rng(0).integers(50_000, size=len(long))
        return long.with_columns(pl.col("timestamp") + pl.duration(milliseconds=pl.Series(lag)))

    model = sensorgraph.fit(compressed(plant.history.take(slice(3000))))
    scores = model.score(compressed(plant.test.take(slice(3000))))
    assert (model.preparation.timing.interval, len(scores)) == (60 * SECOND, 3000)
    stream, records = model.stream(), compressed(plant.test.take(slice(30))).sort("timestamp")
    streamed = pl.concat([*map(stream.push, records.iter_slices(7)), stream.flush()])
    np.testing.assert_allclose(streamed["score"], model.score(records)["score"])
    fault = plant.faults[3]
    assert scores["alarm"][fault.start + 5 : fault.end].all()
