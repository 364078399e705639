"""Make a model for a new machine from a sister's: adjust it to the machine's own levels, and widen
its margins.

The relation network is fine-tuned, so it follows the machine where that has been, and the sister
elsewhere. The detector stays as it is, and its errors are centred and scaled.
"""

from dataclasses import replace

import numpy as np

from sensorgraph.calibration.calibrate import Calibration
from sensorgraph.core.arrays import TINY
from sensorgraph.core.readings import Readings
from sensorgraph.detectors.contract import RUN_ROWS
from sensorgraph.evidence.statistics import OF_RESIDUALS
from sensorgraph.reading.inferred_settings import with_inferred
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.relations.expectation import Expectation
from sensorgraph.relations.fine_tuning import LEAST_ROWS, fine_tuned
from sensorgraph.relations.model import RelationModel
from sensorgraph.relations.reference import Reference
from sensorgraph.scoring.model import Model
from sensorgraph.scoring.sensors.batch import checked_rows, for_the_detector
from sensorgraph.signals.preparation import Preparation
from sensorgraph.signals.rows import Rows
from sensorgraph.signals.sensors import SensorsSection, settings_by_sensor
from sensorgraph.training_data.selection import Selection

ERROR_MARGIN = 1.3  # on the detector's errors
UNADJUSTED_MARGIN = 2.0  # on all errors, while it has no rows


def borrow(
    sister: Model, own: Selection | None, read: ReadSettings, sensors: SensorsSection
) -> Model:
    """Adjust a sister's model to the normal rows of a machine, which may have none yet."""
    preparation, readings = sister.preparation, _normal_rows(own) if own else None
    rows, period = None, (preparation.period[1],) * 2
    if own and readings:
        sister.check(readings)
        period = readings.moment(readings.clock[0]), readings.moment(readings.clock[-1])
        rows = checked_rows(sister.relation_model, readings)
        read = with_inferred(read, own.history.notes)
    else:
        read = read.or_else(dict(preparation.read))
    borrowed = replace(
        preparation,
        read=read.but(state_columns=preparation.read.state_columns),
        period=period,
        learned_verdicts=own.feedback.verdicts if own else {},
        sensor_settings=preparation.sensor_settings
        | settings_by_sensor(sensors.sensors, preparation.sensors),
        dismissals=own.feedback.dismissals if own else [],
        final_levels=[],
        is_borrowed=True,
    )
    relations = _adjusted(sister.relation_model, borrowed, rows)
    return Model(relations, sister.detector, _recentred(sister, rows))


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


def _adjusted(sister: RelationModel, preparation: Preparation, rows: Rows | None) -> RelationModel:
    """Fine-tune the network, and watch it for steps and for readings far out of range.

    In level and in scatter, sisters differ with the seasons.
    """
    stored = sister.expectation.network
    signals = preparation.signals
    network = stored.aligned(signals.quantities, signals.origins, stored.habit_sources)
    watched = ("change", "range") if rows else ("change",)
    is_watched = np.array([statistic.series in watched for statistic in OF_RESIDUALS])
    margin = 1 if rows else UNADJUSTED_MARGIN
    ends = sister.expectation.scales.range
    if rows:
        places = [sister.habit_sources.index(source) for source in stored.habit_sources]
        own_rows = replace(rows, habit_sources=rows.habit_sources[:, places])
        network = fine_tuned(network, own_rows, preparation)
        standard = (rows.values - network.centre[: len(ends.T)]) / network.spread[: len(ends.T)]
        both = np.vstack([ends, standard[rows.usable]])
        ends = np.array([np.nanmin(both, axis=0), np.nanmax(both, axis=0)])

    def adjusted(expectation: Expectation) -> Expectation:
        scales = expectation.scales
        usual = np.where(is_watched[:, None], margin * scales.usual, np.inf)
        return Expectation(network, replace(scales, usual=usual, range=ends))

    own = adjusted(sister.expectation)
    inputs = sister.from_inputs
    return replace(
        sister,
        preparation=preparation,
        expectation=own,
        from_inputs=adjusted(inputs) if inputs and inputs.network is stored else None,
        reference=Reference(own, "", 0, is_provisional=True),
    )


def _recentred(sister: Model, rows: Rows | None) -> Calibration:
    """Centre the detector's errors on the machine's own, and scale each sensor's down to the
    sister's and below.
    """
    detector, calibration = sister.detector, sister.calibration
    is_signed = np.array([channel.signed for channel in detector.channels])
    offsets, scales = np.zeros((len(detector.sensors), len(is_signed))), UNADJUSTED_MARGIN
    seen = for_the_detector(sister.relation_model, rows) if rows else None
    if seen and len(targets := seen.targets(detector.context)):
        runs = seen.runs(targets, detector.context, RUN_ROWS)
        errors = np.concatenate([detector.errors(values) for values, _ in runs])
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
