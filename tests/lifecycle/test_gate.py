"""What the gate weighs, on real models and without a registry."""

from dataclasses import replace

import numpy as np
import pytest

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.detectors.settings import DetectorSettings, GraphSettings, TrainSettings
from sensorgraph.evaluation.data import Candidate
from sensorgraph.evaluation.incident_metrics import incident_metrics
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident, Verdict
from sensorgraph.lifecycle.gate import Gate, merit
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.scoring.model import Model

FUSION = DetectorSettings.resolve("fusion", {}, TrainSettings(), GraphSettings())


@pytest.fixture(scope="module")
def fit(plant):
    def fit(rows=slice(None), history=plant.history, **calibration):
        return Model.fit(history.take(rows), FUSION, calibrating=CalibrationSettings(**calibration))

    return fit


def judge(challenger, champion, rows, checks=IncidentChecks(), is_successor=True, **rules):
    gate = Gate(champion, lambda: None, rows, checks, EvaluationSettings(), PromotionSettings(**rules))
    return gate.judge(Candidate(challenger, challenger), is_successor)


def test_a_better_threshold_wins_though_the_ranking_is_the_same(fit, plant):
    usual, deaf = fit(), fit(threshold="max", min_duration=20)
    won, lost = judge(usual, deaf, plant.test), judge(deaf, usual, plant.test)
    assert (won.outcome, lost.outcome) == ("promoted", "refused") and "its threshold gives an F1" in won.reason
    assert won.figures["challenger"] == won.figures["champion"]


def test_fewer_false_incidents_win_and_more_are_refused(fit, plant):
    usual = fit()
    bursts = usual.calibration.bursts
    bursts = replace(bursts, thresholds=(bursts.thresholds + bursts.normal) / 2)
    noisy = replace(usual, calibration=replace(usual.calibration, bursts=bursts))
    assert "false incidents against" in judge(usual, noisy, plant.test).reason
    assert "false incidents where the champion raises 0" in judge(noisy, usual, plant.test).reason


def test_newer_history_wins_a_tie_unless_the_margin_is_large(fit, plant):
    older, newer = fit(slice(-10)), fit()
    assert "learned from newer history" in judge(newer, older, plant.test).reason
    for other in ({"margin": 0.2}, {"is_successor": False}):
        assert judge(newer, older, plant.test, **other).outcome == "refused"
    assert judge(older, newer, plant.test).outcome == "refused"


@pytest.mark.parametrize(
    ("verdict", "ended", "refused"), [("fault", 1, 1), (None, 0, 1), (None, 1, 0), ("dismiss", 1, 0)]
)
def test_a_challenger_must_still_find_confirmed_faults_and_open_incidents(fit, plant, verdict, ended, refused):
    column, rows = plant.history.sensors.index("AIT301"), replace(plant.test, values=plant.test.values.copy())
    rows.values[100:160, column] += 0.05
    noisy = replace(plant.history, values=plant.history.values.copy())
    noisy.values[:, column] += np.random.default_rng(0).normal(0, 0.1, len(noisy))
    start, seen = (rows.moment(tick) for tick in rows.clock[[100, 159]])
    verdicts = (Verdict("2025-02-01T00:00:00+00:00", verdict),) if verdict else ()
    incident = Incident(id="a", kind="sudden", start=start, raised=start, seen=seen, verdicts=verdicts)
    incident = transitions.end(incident) if ended else incident
    found = judge(fit(history=noisy), fit(slice(-10)), plant.test, IncidentChecks([incident], [rows]))
    assert ("no longer finds the incident 'a'" in found.reason) == bool(refused)


def test_on_injected_faults_another_detector_must_clearly_lead_fusion():
    def best(labels, events, other):
        figures = {"fusion": 0.5, "gdn": other}
        return max(
            figures,
            key=lambda name: merit(
                name, {"auc_pr": figures[name], "labels": labels, "events": events}, PromotionSettings()
            ),
        )

    assert [best("injected", 30, 0.55), best("injected", 30, 0.7), best("injected", 3, 0.9)] == [
        "fusion",
        "gdn",
        "fusion",
    ]
    assert best("labelled", 3, 0.55) == "gdn"


def test_a_long_incident_cannot_claim_every_fault():
    labels = np.zeros(43_260, np.int8)
    labels[[*range(1000, 1020), *range(3000, 3020), *range(5000, 5020)]] = 1
    spans = [(900, 1005, 6000, "lasting"), (7000, 7000, 7001, "sudden"), (8000, 8000, 8100, "data")]
    incidents = [Incident(id="a", **dict(zip(("start", "raised", "seen", "kind"), span))) for span in spans]
    metrics = incident_metrics(incidents, np.arange(len(labels)), labels, None)
    assert (metrics["faults_found"], metrics["incident_delay_rows"], metrics["false_incidents_per_month"]) == (
        1 / 3,
        5,
        1,
    )
