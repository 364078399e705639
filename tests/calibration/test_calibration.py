from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sensorgraph
from sensorgraph.calibration.alarms import Latch
from sensorgraph.calibration.calibrate import calibrate
from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.calibration.rules import RULES
from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.calibration.thresholds import choose_threshold, peaks_over_threshold
from sensorgraph.core.time import UNITS
from sensorgraph.evidence.bursts import AssetTraits, BurstDetector
from sensorgraph.signals.habits.habits import HabitRows
from sensorgraph.signals.timing.pace import Pace
from sensorgraph.simulation.plant import simulate
from sensorgraph.simulation.settings import SimulationSettings


@pytest.fixture(scope="module")
def normal():
    return simulate(SimulationSettings(seed=1, history_days=14, test_days=28), faulty=False)


@given(st.lists(st.integers(0, 4), min_size=2, max_size=40), st.integers(1, 3), st.data())
def test_the_latch_equals_a_plain_loop_however_it_is_fed(scores, duration, data):
    expected, run, on = [], 0, False
    for score in scores:
        run = run + 1 if score > 2 else 0
        expected.append(on := run >= duration or (on and score > 1))
    latch, cut = Latch(duration), data.draw(st.integers(1, len(scores) - 1))
    assert (
        np.concatenate(
            [latch.push(part, 2, 1) for part in np.split(np.array(scores), [cut])]
        ).tolist()
        == expected
    )


def test_thresholds_match_a_known_tail():
    scores = np.random.default_rng(0).exponential(size=50_000)
    plain = CalibrationSettings(release=1)
    assert choose_threshold(scores, "max", plain) == scores.max()
    for method in ("quantile", "pot", "drift"):
        assert choose_threshold(scores, method, plain) == pytest.approx(-np.log(0.005), rel=0.03)
    # beyond the sample
    assert peaks_over_threshold(scores, 1e-6) == pytest.approx(-np.log(1e-6), rel=0.2)


@pytest.mark.parametrize(
    ("rule", "weights", "expected"),
    [
        ("sum", {"a": 0.25, "b": 0.75}, 0.25 * (16 + 4) + 0.75 * (3 + 7)),
        ("harmonic_mean", {"a": 1}, 2 / (1 / 4 + 1 / 2)),
        ("standard", {"a": 1}, (4 - 2) / 2**0.5 * 1.0),
        ("median_iqr", {"a": 1}, (4 - 2) / 2),
        ("weighted_harmonic", {"a": 0.1, "b": 0.9}, 1 / (0.1 / 1 + 0.9 / 2.5)),
    ],
)
def test_the_papers_rules(rule, weights, expected):
    scorer = RULES[rule](
        Recipe(rule, weights), [ErrorChannel("a"), ErrorChannel("b", signed=False)]
    )
    scorer.fit(np.broadcast_to(np.arange(5.0)[:, None, None], (5, 2, 2)), 0)
    assert scorer.apply(np.array([[[-4.0, 3], [2, 7]]]))[0] == pytest.approx([expected])


def test_whitening_sees_a_broken_correlation():
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 5000)[
        ..., None
    ]
    rule = RULES["whitened"](Recipe("whitened", {"a": 1}), [ErrorChannel("a")])
    rule.fit(errors, 0)
    together, apart = rule.apply(np.array([[1.0, 1], [1, -1]])[..., None])[0]
    assert rule.apply(errors)[0].mean() == pytest.approx(1) and apart > 20 * together


@pytest.mark.parametrize("budget", [0.005, 0.02])
@pytest.mark.parametrize("detector", ["fusion", "mahalanobis", "pca"])
def test_the_budget_holds_on_fresh_normal_data(normal, detector, budget):
    model = sensorgraph.fit(normal.history.to_frame(), detector, calibration={"budget": budget})
    assert budget / 10 < model.score(normal.test.to_frame())["alarm"].mean() <= 1.25 * budget


@pytest.mark.parametrize("offset", [0.4, 10])
def test_a_long_fault_never_goes_silent_unreported(normal, offset):
    model, test = sensorgraph.fit(normal.history.to_frame()), normal.test.take(slice(12_000))
    values = test.values.copy()
    values[2000:, test.sensors.index("DPIT201")] += offset
    frame = replace(test, values=values).to_frame()
    scores, event = model.score(frame)[2010:], model.explain(frame)[-1]
    assert scores["alarm"][:400].all() and not scores["alarm"].all()
    assert (scores["alarm"] | (scores["status"] == "shifted")).all()
    assert (
        event["ongoing"]
        and event["shifted_rows"] > 0
        and event["sensors"][0]["sensor"] == "DPIT201"
    )


def test_one_unusual_stretch_does_not_set_the_threshold():
    scores = np.random.default_rng(0).exponential(size=20_000)
    usual = choose_threshold(scores, "drift", CalibrationSettings())
    scores[5000:7000] += 40
    assert usual <= choose_threshold(scores, "drift", CalibrationSettings()) < 1.2 * usual


def test_the_threshold_is_set_on_rows_that_the_rule_was_not_fitted_on():
    """With 60 sensors in 600 rows, a rule makes its own rows look far tamer than new ones."""
    errors, fresh = np.split(np.random.default_rng(0).normal(size=(20_600, 60, 1)), [600])
    settings = CalibrationSettings(budget=0.02, release=1)
    recipe, starts = Recipe("whitened", {"a": 1}, shrinkage=0), np.arange(600) == 0
    calibration = calibrate(errors, starts, [ErrorChannel("a")], recipe, "quantile", settings)
    fresh_scores = calibration.rule.apply(fresh)[0]
    in_sample = np.quantile(calibration.rule.apply(errors)[0], 0.98)
    assert (
        (fresh_scores > calibration.limits.threshold).mean()
        < 0.02
        < 0.05
        < (fresh_scores > in_sample).mean()
    )


@pytest.mark.parametrize("seed", range(3))
def test_faults_that_a_long_history_still_holds_do_not_hide_their_like(seed):
    """Or each fault that is missed, and so learned, would make the next model miss more."""
    pace, random = Pace(UNITS["h"] // 6), np.random.default_rng(seed)
    history = random.normal(size=(10 * int(pace.month), 8, 1))
    later = random.normal(size=(2000, 8, 1))
    for sensor in range(7):
        history[5000 * (sensor + 1) :][:30, sensor] += 6
    later[1000:1030, 7] += 6
    traits = AssetTraits(pace, np.zeros(8, bool), HabitRows.none(len(history)))
    recipe, starts = Recipe("whitened", {"a": 1}), np.arange(len(history)) == 0
    calibration = calibrate(
        history, starts, [ErrorChannel("a")], recipe, "quantile", CalibrationSettings(), traits
    )
    detector = BurstDetector(calibration.bursts, pace)
    in_a_burst = np.flatnonzero(
        detector.strength(detector.sizes(calibration.rule.apply(later)[1])).max(1) > 1
    )
    assert len(in_a_burst) and in_a_burst[0] >= 1000 and in_a_burst[-1] < 1060
