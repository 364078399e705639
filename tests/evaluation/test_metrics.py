import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score, roc_auc_score

import sensorgraph
from sensorgraph.core.stretches import runs
from sensorgraph.evaluation.assessment import assess
from sensorgraph.evaluation.injection import KINDS, inject_faults
from sensorgraph.evaluation.metrics import compute_metrics
from sensorgraph.evaluation.ranking import peaks

series = st.lists(st.tuples(st.integers(0, 1), st.integers(0, 6)), min_size=2, max_size=40)


def test_they_agree_with_tsb_ad(shared):
    for case in json.loads((shared / "metrics/reference.json").read_text())["cases"]:
        found = sensorgraph.metrics(
            case["label"], case["score"], case["alarm"], vus_window=case["vus_window"]
        )
        assert {name: found[name] for name in case["expected"]} == pytest.approx(
            case["expected"], abs=1e-5
        )


@given(series.filter(lambda rows: len({label for label, _ in rows}) == 2))
def test_areas_match_scikit_learn_and_oracles_match_a_search(rows):
    labels, scores = np.array(rows).T
    found = sensorgraph.metrics(labels, scores, vus_window=4)
    assert found["auc_pr"] == pytest.approx(average_precision_score(labels, scores))
    assert found["auc_roc"] == pytest.approx(roc_auc_score(labels, scores))
    tried = [
        sensorgraph.metrics(labels, scores, scores >= level, vus_window=0) for level in set(scores)
    ]
    for name in ("f1", "pa_f1"):
        assert found[f"oracle_{name}"] == pytest.approx(max(metrics[name] for metrics in tried))


def test_alarm_metrics_by_hand():
    labels = np.array([0, 0, 1, 1, 1, 0, 0, 1, -1, 0])
    alarms = np.array([1, 0, 0, 0, 1, 1, 0, 0, 1, 0], bool)
    found = compute_metrics(labels, alarms.astype(float), alarms, interval=3600 * 10**6)
    expected = {
        "pa_precision": 3 / 5,
        "pa_recall": 3 / 4,
        "precision": 1 / 3,
        "recall": 1 / 4,
        "pa_f1": 6 / 9,
        "event_recall": 1 / 2,
        "false_alarm_rate": 2 / 5,
        "detection_delay_seconds": 7200,
        "false_alarm_events_per_day": 24 / 5,
        "unknown_rows": 1,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("labels", "name", "reason"),
    [([0, 0], "auc_pr", "anomalous"), ([1, None], "false_alarm_rate", "normal")],
)
def test_an_undefined_metric_is_null_with_its_reason(labels, name, reason):
    found = sensorgraph.metrics(labels, [0.1, 0.2], [0, 1])
    assert found[name] is None and reason in found[f"{name}_reason"]
    assert all(f"{key}_reason" in found for key, value in found.items() if value is None)


def test_an_unscored_fault_counts_as_missed():
    assert sensorgraph.metrics([0, 0, 1], [0.1, 0.2, None])["auc_roc"] == 0


def test_injection_is_seeded_and_touches_only_what_it_labels(plant):
    clean = plant.history.take(slice(3000))
    faulty = inject_faults(clean, seed=0)
    np.testing.assert_array_equal(faulty.values, inject_faults(clean, seed=0).values)
    changed, events = faulty.values != clean.values, runs(faulty.labels == 1)
    assert len(events) >= 4 * len(KINDS) and not changed[faulty.labels == 0].any()
    assert all(changed[start:end].any(0).sum() == 1 for start, end in events)


def test_without_labels_results_are_marked_as_injected(plant, fitted):
    metrics = assess(fitted("fusion"), plant.history.take(slice(3000))).metrics
    assert metrics["labels"] == "injected" and metrics["auc_pr"] > 3 * metrics["random_auc_pr"]
    assert metrics["false_alarm_rate"] < 0.02


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=300), st.integers(4, 50))
def test_thinning_keeps_the_extremes(values, most):
    kept = np.array(values)[peaks(np.array(values), most)]
    assert len(kept) <= most + 1 and (kept.min(), kept.max()) == (min(values), max(values))


@pytest.mark.parametrize("rate", [0.002, 0.03, 0.3])
def test_chance_for_the_point_adjusted_f1_is_its_mean_at_the_detectors_own_alarm_rate(rate):
    labels, random = np.zeros(2000, np.int8), np.random.default_rng(0)
    for start, length in ((100, 3), (400, 40), (900, 150), (1500, 20)):
        labels[start : start + length] = 1
    metrics = sensorgraph.metrics(labels, random.random(2000), random.random(2000) < rate)
    alarms = random.random((5000, 2000)) < metrics["false_alarm_rate"]
    found = sum((end - start) * alarms[:, start:end].any(1) for start, end in runs(labels == 1))
    drawn = 2 * found / (found + labels.sum() + alarms[:, labels == 0].sum(1))
    assert metrics["random_pa_f1"] == pytest.approx(drawn.mean(), abs=4 * drawn.std() / 5000**0.5)
