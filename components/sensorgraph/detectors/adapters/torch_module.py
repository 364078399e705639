"""A detector around a torch module that forecasts the next row, or reconstructs a window.

Our trainer trains it.
"""

import copy
from typing import Any

from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.types import Array
from sensorgraph.detectors.adapters.user_code import accepted, blaming
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.networks.base import Neural
from sensorgraph.detectors.networks.network import Network, Shift, sliding, split
from sensorgraph.detectors.settings import DetectorSettings, ModuleParameters, Parameters


class ModuleNetwork(Network):
    def __init__(self, module: nn.Module, name: str, p: ModuleParameters, sensors: int) -> None:
        super().__init__(p, sensors, nn.functional.mse_loss)
        self.module, self.name, self.window = module, name, p.window

    def _output(self, x: Tensor) -> Tensor:
        with blaming(self.name, "`forward`"):
            output = self.module(self.frame.inputs(x))
        if not isinstance(output, Tensor) or output.shape not in (x.shape, x.shape[:2]):
            raise SensorgraphError(
                f"{self.name}: for windows of {list(x.shape)}, `forward` must return a forecast of "
                f"{list(x.shape[:2])}, or a reconstruction of their own shape."
            )
        return output

    def forecast(self, x: Tensor) -> Tensor:
        """Return the forecast, or else the reconstruction of the newest row."""
        output = self._output(x)
        return (
            self.frame.forecast(x[..., -1], output)
            if output.ndim == 2
            else self.frame.level(output[..., -1])
        )

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        x, target = split(windows)
        if (output := self._output(x + shift)).ndim == 2:
            return self.frame.loss(self.frame.forecast((x + shift)[..., -1], output), target)
        return nn.functional.mse_loss(output.float(), self.frame.inputs(x))

    def errors(self, series: Tensor) -> list[Tensor]:
        windows = sliding(series, self.window + 1)
        reconstructs = self._output(split(windows[:1])[0]).ndim == 3
        expected = self.forecast(
            windows[..., 1:].contiguous() if reconstructs else split(windows)[0]
        )
        return [windows[..., -1] - expected]

    def views(self, x: Tensor) -> dict[str, Tensor]:
        return {}


class ModuleDetector(Neural[ModuleParameters]):
    def __init__(self, sensors: tuple[str, ...], settings: DetectorSettings, given: Any) -> None:
        """`given` is a class, or a module that is copied.

        Parameters that are not the trainer's are the class's.
        """
        super().__init__(sensors, settings)
        # a later default must not change it
        resolved = settings.parameters | self.parameters.model_dump(mode="json")
        self.given, self.settings = given, settings.model_copy(update={"parameters": resolved})

    def _parsed_parameters(self) -> Parameters:
        preset = ModuleParameters.PRESETS.get(self.settings.train.preset, {})
        own = {
            name: one
            for name, one in self.settings.parameters.items()
            if name in ModuleParameters.model_fields
        }
        return ModuleParameters.parse(preset | own, f"models.{self.settings.name}")

    def build(self, allowed: Tensor) -> Network:
        name, p = self.settings.name, self.parameters
        own = {
            key: one
            for key, one in self.settings.parameters.items()
            if key not in ModuleParameters.model_fields
        }
        with blaming(
            name,
            "creating it",
            "If it was fitted as an object, pass such an object to `sensorgraph.load`.",
        ):
            if isinstance(self.given, type):
                module = self.given(
                    **accepted(self.given, sensors=len(allowed), window=p.window) | own
                )
            else:
                module = copy.deepcopy(self.given)
        if not list(module.parameters()):
            raise SensorgraphError(
                f"{name}: the module has no parameters to train. "
                "Give it the methods `fit` and `errors`."
            )
        return ModuleNetwork(module, name, p, len(allowed))

    def _restore(self, weights: dict[str, Array]) -> None:
        with blaming(
            self.settings.name,
            "loading its weights",
            "Load it with the module that it was fitted as.",
        ):
            super()._restore(weights)

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel("error")]

    def recipes(self) -> dict[str, Recipe]:
        return forecast_recipes("error", first="norm")
