"""What the gate weighs, on real models and without a registry."""

from dataclasses import replace

import numpy as np
import pytest

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.evaluation.data import Candidate
from sensorgraph.evaluation.incident_metrics import incident_metrics
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.incidents import transitions
from sensorgraph.incidents.incident import Incident, Verdict
from sensorgraph.lifecycle.choice import merit
from sensorgraph.lifecycle.gate import Gate
from sensorgraph.lifecycle.incident_checks import IncidentChecks
from sensorgraph.lifecycle.settings import PromotionSettings
from sensorgraph.relations.priors import GraphSettings
from sensorgraph.scoring.model import Model
from sensorgraph.simulation.plant import simulate

FUSION = DetectorSettings.resolve("fusion", {}, TrainSettings(), GraphSettings())


@pytest.fixture(scope="module")
def fit(plant):
    models = {}

    def fit(rows=slice(None), history=plant.history, **calibration):
        key = repr((rows, hash(history.values.tobytes()), calibration))
        if key not in models:
            settings = CalibrationSettings(**calibration)
            models[key] = Model.fit(history.take(rows), FUSION, calibrating=settings)
        return models[key]

    return fit


def judge(challenger, champion, rows, checks=IncidentChecks(), is_successor=True, **rules):
    gate = Gate(
        champion, lambda: None, rows, checks, EvaluationSettings(), PromotionSettings(**rules)
    )
    return gate.judge(Candidate(challenger, challenger), is_successor)


def with_burst_thresholds(model, share):
    """The same model, with this share of its room between normal and an incident."""
    bursts = model.calibration.bursts
    bursts = replace(bursts, thresholds=bursts.normal + share * (bursts.thresholds - bursts.normal))
    return replace(model, calibration=replace(model.calibration, bursts=bursts))


@pytest.mark.parametrize("labelled", [True, False])
def test_a_model_that_tells_of_fewer_faults_is_refused_however_new_and_well_it_ranks(
    fit, plant, labelled
):
    rows = plant.test if labelled else simulate(faulty=False).test
    older, deaf = fit(slice(-10)), with_burst_thresholds(fit(false_incidents=1e-6), 100)
    lost, won = judge(deaf, older, rows), judge(older, deaf, rows)
    assert (lost.outcome, won.outcome) == ("refused", "promoted")
    assert lost.figures["challenger"] == pytest.approx(lost.figures["champion"], abs=0.01)
    assert "it finds {found} of {faults} ".format(**lost.figures) in lost.reason
    assert lost.figures["found"] < lost.figures["champion_found"]


def test_fewer_false_incidents_win_and_more_are_refused(fit, plant):
    usual, noisy = fit(slice(-10)), with_burst_thresholds(fit(), 0.4)
    won, lost = judge(usual, noisy, plant.test), judge(noisy, usual, plant.test)
    assert (won.outcome, lost.outcome) == (
        "promoted",
        "refused",
    ) and "with 0 false incidents" in won.reason
    assert judge(noisy, usual, plant.test, budget_tolerance=1000).outcome == "promoted"


def test_newer_history_wins_a_tie_unless_the_margin_is_large(fit, plant):
    older, newer = fit(slice(-10)), fit()
    assert "learned from newer history" in judge(newer, older, plant.test).reason
    for other in ({"margin": 0.2}, {"is_successor": False}):
        assert judge(newer, older, plant.test, **other).outcome == "refused"
    assert judge(older, newer, plant.test).outcome == "refused"


@pytest.mark.parametrize(
    ("verdict", "ended", "refused"),
    [("fault", 1, 1), (None, 0, 1), (None, 1, 0), ("dismiss", 1, 0)],
)
def test_a_challenger_must_still_find_confirmed_faults_and_open_incidents(
    fit, plant, verdict, ended, refused
):
    column = plant.history.sensors.index("AIT301")
    rows = replace(plant.test, values=plant.test.values.copy())
    rows.values[100:160, column] += 0.05
    noisy = replace(plant.history, values=plant.history.values.copy())
    noisy.values[:, column] += np.random.default_rng(0).normal(0, 0.1, len(noisy))
    start, seen = (rows.moment(tick) for tick in rows.clock[[100, 159]])
    verdicts = (Verdict("2025-02-01T00:00:00+00:00", verdict),) if verdict else ()
    incident = Incident(
        id="a", kind="sudden", start=start, raised=start, seen=seen, verdicts=verdicts
    )
    incident = transitions.end(incident) if ended else incident
    found = judge(
        fit(history=noisy), fit(slice(-10)), plant.test, IncidentChecks([incident], [rows])
    )
    assert ("no longer finds" in found.reason and "(a)" in found.reason) == bool(refused)


@pytest.mark.parametrize(
    ("labels", "events", "figure", "wins"),
    [
        ("injected", 30, 0.55, False),
        ("injected", 30, 0.7, True),
        ("injected", 3, 0.9, False),
        ("labelled", 3, 0.55, True),
    ],
)
def test_on_injected_faults_the_first_detector_must_be_clearly_led(labels, events, figure, wins):
    first, other = ({"auc_pr": own, "labels": labels, "events": events} for own in (0.5, figure))
    assert (
        merit(other, PromotionSettings(), False) > merit(first, PromotionSettings(), True)
    ) == wins


def test_a_long_incident_cannot_claim_every_fault():
    labels = np.zeros(43_260, np.int8)
    labels[[*range(1000, 1020), *range(3000, 3020), *range(5000, 5020)]] = 1
    spans = [(900, 1005, 6000, "lasting"), (7000, 7000, 7001, "sudden"), (8000, 8000, 8100, "data")]
    incidents = [
        Incident(id="a", **dict(zip(("start", "raised", "seen", "kind"), span))) for span in spans
    ]
    metrics = incident_metrics(incidents, np.arange(len(labels)), labels, None)
    assert (
        metrics["faults_found"],
        metrics["incident_delay_rows"],
        metrics["false_incidents_per_month"],
    ) == (
        1 / 3,
        5,
        1,
    )
