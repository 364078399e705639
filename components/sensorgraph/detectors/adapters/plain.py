"""A detector around a user's object with two methods, `fit` and `errors`. docs/own-detector.md is
the contract.
"""

import copy
import math
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.training.callbacks import Curve
from sensorgraph.core.types import Array
from sensorgraph.detectors.adapters.persistence import REMEDY, dumped, loaded
from sensorgraph.detectors.adapters.user_code import accepted, blaming
from sensorgraph.detectors.closed_form.base import partial_correlations
from sensorgraph.detectors.contract import Detector, forecast_recipes
from sensorgraph.detectors.settings import DetectorSettings, MahalanobisParameters, Parameters
from sensorgraph.detectors.split import split_targets
from sensorgraph.relations.graph import strongest
from sensorgraph.training_data.training_data import TrainingData

SAMPLES, SAMPLE_ROWS = 10, 200  # of the held-out rows, on which a fitted object is checked
TOLERANCE = 0.05  # of the errors' spread, by which a row's may differ when it is scored alone


class PlainDetector(Detector[Parameters]):
    """Gives a user's object the rest of the contract: held-out errors, a graph, blame by sensor,
    and storage.
    """

    @property
    def needs(self) -> frozenset[str]:
        return frozenset({"skops"})

    def __init__(self, sensors: tuple[str, ...], settings: DetectorSettings, given: Any) -> None:
        """`given` is a class, or an object that is copied."""
        super().__init__(sensors, settings)
        self.given = given
        self.arrays: dict[str, Array] = {}

    @cached_property
    def own(self) -> Any:
        with blaming(self.settings.name, "creating it"):
            return (
                self._created(self.given)
                if isinstance(self.given, type)
                else copy.deepcopy(self.given)
            )

    def _parsed_parameters(self) -> Parameters:
        return Parameters()

    def _created(self, kind: type) -> Any:
        return kind(
            **accepted(kind, sensors=self.sensors, seed=self.settings.train.seed)
            | self.settings.parameters
        )

    @property
    def context(self) -> int:
        return int(getattr(self.own, "context", 0))

    @property
    def scores_rows(self) -> bool:
        """Whether the object gives one score for a row, and not an error for each sensor."""
        return "lowest" in self.arrays

    @property
    def baseline(self) -> bool:  # type: ignore[override]
        return self.scores_rows

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("error", signed=not self.scores_rows)]

    def recipes(self) -> dict[str, Recipe]:
        if self.scores_rows:
            return {"norm": Recipe("sum", {"error": 1.0}, "fast")}
        return forecast_recipes("error", first="norm")

    def _fit_own(self, rows: Array, starts: Array) -> None:
        self.own.fit(rows, **accepted(self.own.fit, starts=starts))

    def _own_errors(self, rows: Array) -> Any:
        return self.own.errors(rows)

    def _fit(self, history: TrainingData, targets: Array) -> Curve:
        training, held_out = split_targets(targets)
        stretches = [values for values, _ in history.runs(training, self.context, len(history))]
        rows = np.concatenate(stretches).astype(float)
        noise = MahalanobisParameters().noise_floor ** 2 * np.eye(len(self.sensors))
        self.arrays = {"mean": rows.mean(0), "precision": np.linalg.inv(np.cov(rows.T) + noise)}
        with blaming(self.settings.name, "`fit`"), _seeded(self.settings.train.seed):
            self._fit_own(
                rows, np.concatenate([np.arange(len(values)) == 0 for values in stretches])
            )

        samples = [values for values, _ in history.runs(held_out, self.context, SAMPLE_ROWS)]
        samples = samples[:: math.ceil(len(samples) / SAMPLES)]
        errors = [self._checked(sample) for sample in samples]
        self._check_rows_are_independent(samples, errors)
        if errors[0].ndim == 1:  # the rules add up scores that start from zero
            self.arrays["lowest"] = np.array(min(map(np.min, errors)))
        return []

    def _checked(self, rows: Array) -> Array:
        """Return the object's errors, if they are what the contract asks for."""
        name, shape = self.settings.name, (len(rows) - self.context, len(self.sensors))
        with blaming(name, "`errors`"):
            errors = np.asarray(self._own_errors(rows.astype(float)), float)
        if errors.shape not in (shape, shape[:1]):
            raise SensorgraphError(
                f"{name}: `errors` gave the shape {errors.shape} for {len(rows)} rows. "
                f"With a `context` of {self.context}, it must be {shape} or {shape[:1]}."
            )
        if not np.isfinite(errors).all():
            raise SensorgraphError(
                f"{name}: `errors` gave a value that is not finite. It must give a number for each."
            )
        return errors

    def _check_rows_are_independent(self, samples: list[Array], errors: list[Array]) -> None:
        """Refuse errors that depend on which rows come together. Live rows come one at a time."""
        alone = [self._checked(sample[: self.context + 1])[0] for sample in samples]
        change = np.abs(np.subtract(alone, [together[0] for together in errors])).mean()
        if change > TOLERANCE * np.concatenate(errors).std(0).mean():
            raise SensorgraphError(
                f"{self.settings.name}: a row's errors change when it is scored alone, so live "
                "scores would not be those that were calibrated. "
                "They must depend only on the row and the `context` rows before it."
            )

    def _errors(self, values: Array, position: int) -> Array:
        errors = self._checked(values)
        if not self.scores_rows:
            return errors[..., None]
        # A row's score is shared out by how far each sensor is from what the others imply.
        precision, rows = self.arrays["precision"], values[self.context :]
        residuals = (rows - self.arrays["mean"]) @ precision / precision.diagonal()
        blame = residuals**2 * precision.diagonal() + 1e-12
        scores = (errors - self.arrays["lowest"]).clip(0)
        return np.asarray(scores[:, None] * blame / blame.sum(1, keepdims=True))[..., None]

    def _held_out(
        self, history: TrainingData, targets: Array
    ) -> list[tuple[Detector[Parameters], Array]]:
        return [(self, split_targets(targets)[1])]

    def _adjacency(self, history: TrainingData, targets: Array) -> Array:
        if not hasattr(self.own, "adjacency"):
            return strongest(partial_correlations(self.arrays["precision"]), 0.05)
        with blaming(self.settings.name, "`adjacency`"):
            return strongest(
                np.abs(np.asarray(self.own.adjacency(), float)).reshape(self.priors.allowed.shape)
            )

    def _weights(self) -> dict[str, Array]:
        if hasattr(self.own, "get_state"):
            with blaming(self.settings.name, "`get_state`"):
                return self.arrays | {
                    f"state.{name}": np.asarray(one) for name, one in self.own.get_state().items()
                }
        with blaming(self.settings.name, "saving it without pickle", REMEDY):
            stored = dumped(self.own)
        self._loaded(stored)  # so that it fails now, and not where the model is needed
        return self.arrays | {"object": stored}

    def _restore(self, weights: dict[str, Array]) -> None:
        self.arrays = {
            name: weights.pop(name) for name in ("mean", "precision", "lowest") if name in weights
        }
        if "object" in weights:
            self.own = self._loaded(weights["object"])
            return
        with blaming(self.settings.name, "`set_state`"):
            self.own.set_state(
                {name.removeprefix("state."): array for name, array in weights.items()}
            )

    def _loaded(self, stored: Array) -> Any:
        with blaming(self.settings.name, "loading it without pickle", REMEDY):
            return loaded(stored, self.given if isinstance(self.given, type) else type(self.given))


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators within the block. Others' code may draw from any of them."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        if "torch" in sys.modules:
            from sensorgraph.core.training.devices import seeded

            stack.enter_context(seeded(seed))
        yield
