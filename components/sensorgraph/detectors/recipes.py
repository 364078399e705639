"""Choose a detector's score rule and threshold method from the settings, and calibrate it."""

from typing import Any, cast

from sensorgraph.calibration.calibrate import Calibration, calibrate
from sensorgraph.calibration.recipe import Recipe
from sensorgraph.calibration.settings import CalibrationSettings, Method
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.detectors.contract import Detector
from sensorgraph.detectors.held_out import HeldOut
from sensorgraph.evidence.bursts import AssetTraits
from sensorgraph.relations.model import RelationModel


def recipes_of(detector: Detector[Any]) -> dict[str, Recipe]:
    own = detector.recipes()
    signed = [channel for channel in detector.channels if channel.signed] or detector.channels
    whitened = Recipe(
        "whitened", {channel.name: 1.0 for channel in signed}, "scales", detector.power
    )
    return {"paper": next(iter(own.values())), "whitened": whitened} | own


def calibrate_detector(
    detector: Detector[Any],
    held_out: HeldOut,
    relations: RelationModel,
    settings: CalibrationSettings,
) -> Calibration:
    name, recipes = detector.settings.name, recipes_of(detector)
    as_published = detector.settings.train.preset == "paper"
    rule = settings.score if isinstance(settings.score, str) else settings.score.get(name, "auto")
    if rule == "auto" or name == "random":
        rule = "paper" if as_published or detector.baseline else "whitened"
    if rule not in recipes:
        raise SensorgraphError(
            f"calibration.score: {name} has no rule {rule!r}. It has {', '.join(recipes)}. "
            "To set one detector's rule, write `score: {detector: rule}`."
        )
    method = settings.threshold
    if method == "auto":
        method = cast(
            Method, ((as_published or name == "random") and detector.paper_threshold) or "drift"
        )
    # a paper's alarm is a row over the threshold, and no other
    if as_published and settings.release == "auto":
        settings = settings.model_copy(update={"release": 1.0})
    is_ours = rule == "whitened" and not detector.baseline
    preparation = relations.preparation
    traits = AssetTraits(
        preparation.pace, preparation.is_input, held_out.habits, relations.habits_in_use, is_ours
    )
    return calibrate(
        held_out.errors,
        held_out.starts,
        detector.channels,
        recipes[rule],
        method,
        settings,
        traits,
    )
