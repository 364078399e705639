"""One trained network under each of its paper's score rules."""

from collections.abc import Iterator
from dataclasses import replace

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.detectors.held_out import HeldOut
from sensorgraph.detectors.recipes import calibrate_detector
from sensorgraph.preparation.prepare import Prepared
from sensorgraph.scoring.model import Model

# Only these papers compare several rules.
RULES_COMPARED = {"gslad": 4, "grelen": 3, "fusagnet": 2}


def under_each_rule(model: Model, prepared: Prepared) -> Iterator[tuple[str, Model]]:
    """The paper's own comes first."""
    detector = model.detector
    held_out = HeldOut.of(detector, prepared.history, prepared.harmless)
    for rule in list(detector.recipes())[: RULES_COMPARED.get(detector.settings.name, 1)]:
        calibration = calibrate_detector(
            detector, held_out, prepared.preparation, CalibrationSettings(score=rule)
        )
        yield rule, replace(model, calibration=calibration)
