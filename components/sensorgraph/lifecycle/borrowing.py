"""Make a model for a new machine from a sister's: adjust it to the machine's own levels, and widen
its margins.

Each regression is updated as a Bayesian one is, with the sister's as its prior. So it follows the
machine where that has been, and the sister elsewhere. The detector stays as it is, and its errors
are centred and scaled.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.core.arrays import TINY
from sensorgraph.core.readings import Readings
from sensorgraph.core.time import DAY
from sensorgraph.core.types import Array
from sensorgraph.detectors.contract import RUN_ROWS
from sensorgraph.preparation.expectation.evidence import TERMS
from sensorgraph.preparation.expectation.expectation import Expectation
from sensorgraph.preparation.expectation.regression import Regression
from sensorgraph.preparation.reference import Reference
from sensorgraph.preparation.selection import Selection
from sensorgraph.preparation.sensors import SensorsSection, settings_by_sensor
from sensorgraph.reading.inferred_settings import with_inferred
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.sensors.model_rows import ModelRows

# Own days, that the sister's history counts as. More keeps what the sister knows, also where the
# two differ.
SISTERS_DAYS = 6
ERROR_MARGIN = 1.3  # on the detector's errors
# times the sister's. With less it is unsure of every row, as its conditions are never quite the
# same
REACH = 1.5
UNADJUSTED_MARGIN = 2.0  # on all errors, while it has no rows
LEAST_ROWS = 12


def borrow(
    sister: Model, own: Selection | None, read: ReadSettings, sensors: SensorsSection
) -> Model:
    """Adjust a sister's model to the normal rows of a machine, which may have none yet."""
    preparation, readings = sister.preparation, _normal_rows(own) if own else None
    rows, period = None, (preparation.period[1],) * 2
    if own and readings:
        sister.check(readings)
        period = readings.moment(readings.clock[0]), readings.moment(readings.clock[-1])
        rows = ModelRows.of(preparation, readings)
        read = with_inferred(read, own.history.notes)
    else:
        read = read.or_else(dict(preparation.read))
    expectation = _adjusted(preparation.expectation, rows)
    borrowed = replace(
        preparation,
        read=read.but(state_columns=preparation.read.state_columns),
        period=period,
        expectation=expectation,
        from_inputs=preparation.from_inputs and _adjusted(preparation.from_inputs, rows),
        reference=Reference(expectation, "", 0, is_provisional=True),
        learned_verdicts=own.feedback.verdicts if own else {},
        sensor_settings=preparation.sensor_settings
        | settings_by_sensor(sensors.sensors, preparation.sensors),
        is_borrowed=True,
    )
    return Model(borrowed, sister.detector, _recentred(sister, rows))


def _normal_rows(own: Selection) -> Readings | None:
    """Return the rows to adjust to.

    A sensor with an accepted change has no readings from before it.
    """
    sound = own.sound
    values = sound.values.copy()
    for change in own.feedback.changes:
        values[
            np.ix_(sound.clock < sound.tick(change.steady), np.isin(sound.sensors, change.sensors))
        ] = np.nan
    return (
        replace(sound, values=values).take(own.normal) if own.normal.sum() >= LEAST_ROWS else None
    )


def _adjusted(expectation: Expectation, rows: ModelRows | None) -> Expectation:
    """Update a regression, and watch it for steps alone.

    In level and in scatter, sisters differ with the seasons.
    """
    is_step = np.array([term.series == "change" for term in TERMS])[:, None]
    usual = np.where(is_step, expectation.usual * (1 if rows else UNADJUSTED_MARGIN), np.inf)
    regression = _updated(expectation, rows) if rows else expectation.regression
    return replace(
        expectation,
        regression=regression,
        usual=usual,
        dismissed=np.zeros_like(expectation.dismissed),
    )


def _updated(expectation: Expectation, rows: ModelRows) -> Regression:
    regression, is_unknown = expectation.regression, rows.distrusted | ~rows.steps.usable[:, None]
    values = np.where(is_unknown, np.nan, rows.values)
    sources = rows.habit_sources(expectation.habit_sources, rows.distrusted)
    filled = np.where(
        np.isnan(values), regression.predict(np.hstack([values, sources])).expected, values
    )
    standard = np.nan_to_num(
        (np.hstack([filled, sources]) - regression.centre) / regression.spread
    ).T
    weights, whitening, knots = (
        array.copy() for array in (regression.weights, regression.whitening, regression.knots)
    )
    for column, is_known in enumerate(~np.isnan(values).T):
        if is_known.sum() < LEAST_ROWS:
            continue
        features = regression.features.of_one(standard, column, is_known)
        errors = standard[column, is_known] - weights[column] @ features
        days = is_known.sum() * rows.preparation.pace.step / DAY
        step, whitening[column] = _posterior(
            features, errors - np.median(errors), whitening[column], days
        )
        weights[column] += step
        weights[column, 0] += np.median(errors)
        knots[column] += np.median(errors)
    return replace(
        regression,
        weights=weights,
        whitening=whitening,
        knots=knots,
        reach=regression.reach * REACH,
    )


def _posterior(
    features: Array, errors: Array, whitening: Array, days: float
) -> tuple[Array, Array]:
    """Return what some days' errors add to a column's weights, and its whitening, to which they are
    now familiar.
    """
    root, share = np.linalg.inv(whitening.astype(float)), days / (days + SISTERS_DAYS)
    moments = (1 - share) * root @ root.T + share * features @ features.T / len(errors)
    step = np.linalg.solve(moments, share * features @ errors / len(errors))
    return step, np.linalg.inv(np.linalg.cholesky(moments))


def _recentred(sister: Model, rows: ModelRows | None) -> Calibration:
    """Centre the detector's errors on the machine's own, and scale each sensor's down to the
    sister's and below.
    """
    detector, calibration = sister.detector, sister.calibration
    is_signed = np.array([channel.signed for channel in detector.channels])
    offsets, scales = np.zeros((len(detector.sensors), len(is_signed))), UNADJUSTED_MARGIN
    seen = rows.for_the_detector() if rows else None
    if seen and len(targets := seen.targets(detector.context)):
        runs = seen.runs(targets, detector.context, RUN_ROWS)
        errors = np.concatenate([detector.errors(values).values for values, _ in runs])
        offsets = np.median(errors, 0) * is_signed
        parts = calibration.rule.apply(errors - offsets)[1].mean(0) / (
            np.abs(calibration.usual_parts) + TINY
        )
        scales = ERROR_MARGIN * np.sqrt(parts.clip(1))[:, None]
    # an unsigned error may be centred by the rule, and then cannot be scaled
    is_scaled = is_signed | ~is_signed.any()
    return replace(
        calibration, error_adjustment=(offsets, np.where(is_scaled, scales, np.ones_like(offsets)))
    )
