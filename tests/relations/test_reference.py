import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.training_data.feedback import AcceptedChange, TrainingFeedback
from sensorgraph.training_data.prepare import prepare
from sensorgraph.training_data.selection import select
from tests.pump import pump


def prepared(columns, feedback=TrainingFeedback(), **settings):
    settings = PrepareSettings(**settings)
    return prepare(
        select(read(pl.DataFrame(columns)), settings, feedback), settings, ReadSettings()
    )


def relations_of(columns, references=(), **settings):
    return prepared(columns, **settings).learn_relations(references=references).model


def flow_at(relations, speed):
    """What the reference expects, with the model's own columns."""
    healthy = {"speed": speed, "pressure": speed / 450, "oil": 55, "clock": 1e7}
    signals = relations.preparation.signals
    values = np.array([[healthy.get(name, np.nan) for name in signals.sensors]]) - signals.origins
    habit_values = np.full((1, len(relations.habit_sources)), np.nan)
    residuals = relations.networks["reference"].predict(values, habit_values)
    return residuals.expected[0, signals.sensors.index("flow")]


@settings(max_examples=5)
@given(
    st.floats(0.8, 1.3),
    st.sampled_from([None, "oil", "pressure"]),
    st.booleans(),
    st.integers(1, 99),
)
def test_a_reference_that_is_handed_on_learns_no_wear(wear, dropped, added, seed):
    def with_clock(columns):
        return columns | {
            "clock": 1e7 + np.random.default_rng(seed).normal(0, 0.1, len(columns["flow"]))
        }

    first = relations_of(with_clock(pump(1500)))
    later = with_clock(pump(1500, seed))
    later["flow"] *= wear
    later |= {"twin": 2 * later["flow"] + np.sin(np.arange(1500) ** 2)} if added else {}
    later.pop(dropped, None)
    second = relations_of(later, [first.reference])
    assert abs(flow_at(second, 1500) - 50) < 0.1
    later.pop("twin", None)
    assert abs(flow_at(relations_of(later), 1500) - 50 * wear) < 0.1


def test_accepting_a_period_moves_the_reference():
    first, later = relations_of(pump(1500)), pump(1500)
    later["flow"] *= 1.1
    second = relations_of(later, [first.reference], accept=[("2025-03-01", "2025-03-03")])
    assert abs(flow_at(second, 1500) - 55) < 0.1


def test_after_a_change_the_old_rows_show_the_new_behaviour():
    columns = pump()
    columns["flow"][3700:] *= 0.88
    moment = str(columns["timestamp"][3700])
    found = prepared(
        columns, TrainingFeedback(changes=[AcceptedChange("a", moment, moment, ["flow"])])
    )
    speed, flow = found.preparation.scaler.unscale(found.history.values)[:, :2].T
    assert len(flow) > 3990 and np.abs(flow - 0.88 * speed / 30).max() < 1


def test_a_change_with_too_few_rows_waits_and_is_not_trained_on():
    history = read(pl.DataFrame(pump()))
    moment = history.moment(history.clock[3950])
    feedback = TrainingFeedback(
        changes=[AcceptedChange("a", moment, moment, ["flow"])],
        verdicts={"a": "normal", "b": "fault"},
        moving_the_reference={"a": ["flow"]},
    )
    selection = select(history, PrepareSettings(), feedback)
    assert np.isnan(selection.sound.values).sum(0).tolist() == [0, 50, 0, 0]
    assert selection.feedback.verdicts == {"b": "fault"}
    assert selection.feedback.moving_the_reference == {}


def test_an_open_incident_cannot_use_up_the_look_back():
    history = read(pl.DataFrame(pump()))
    feedback = TrainingFeedback(
        unanswered=[[history.moment(history.clock[2000]), history.moment(history.clock[-1])]]
    )
    normal = select(history, PrepareSettings(look_back="10h"), feedback).normal
    assert np.flatnonzero(normal).tolist() == list(range(1400, 2000))


def test_a_reference_that_is_handed_on_still_reads_an_angle():
    def with_angles(rows, seed):
        random = np.random.default_rng(seed)
        return pump(rows, seed) | {
            "wind_direction": random.vonmises(1, 1, rows) % (2 * np.pi) * 180 / np.pi,
            "blade_angle": random.normal(178 + seed, 10, rows),
        }

    first = relations_of(with_angles(1500, 1))
    second = relations_of(with_angles(1500, 3), [first.reference])
    assert second.reference.expectation is first.reference.expectation
    assert (second.networks["reference"].targets >= 0).all()
