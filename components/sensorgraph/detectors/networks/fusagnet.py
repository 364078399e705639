"""FuSAGNet (Han and Woo 2022): a sparse autoencoder feeds an attention forecaster, and both are
trained together.
"""

from typing import Self

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.contract import forecast_recipes
from sensorgraph.detectors.layers.forecaster import AttentionForecaster
from sensorgraph.detectors.layers.process_gru import ProcessGru
from sensorgraph.detectors.layers.wiring import Wires, Wiring
from sensorgraph.detectors.networks.base import RECONSTRUCTION_SHARE, Neural
from sensorgraph.detectors.networks.network import Network, Shift, rmse, sliding, split
from sensorgraph.detectors.settings import FusagnetParameters

RECURRENT_SHARE = 0.1  # of an embedding, where the GRU only adds to it


class SensorEncoder(nn.Module):
    """A linear layer for each sensor's own window. Then only the graph joins the sensors."""

    def __init__(self, sensors: int, window: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(
            0.01 * torch.randn(sensors, window, window) + 4 * torch.eye(window)
        )
        self.bias = nn.Parameter(torch.full((sensors, window), -2.0))

    def forward(self, flat: Tensor) -> Tensor:
        windows = flat.unflatten(1, self.bias.shape).transpose(0, 1)
        return ((windows @ self.weight).transpose(0, 1) + self.bias).flatten(1)


def _near_identity(size: int, slope: float, bias: float) -> nn.Linear:
    """Initialise a layer near the identity, so that sensor i's code is about sensor i."""
    layer = nn.Linear(size, size)
    with torch.no_grad():
        layer.weight.mul_(0.1).diagonal().add_(slope)
        layer.bias.fill_(bias)
    return layer


class FusagnetNetwork(Network):
    def __init__(self, p: FusagnetParameters, allowed: Tensor, process_of: list[int]) -> None:
        super().__init__(p, len(allowed), rmse)  # Eq. 13
        self.p, sensors = p, len(allowed)
        self.graph_view = (
            "similarity" if p.edge_gains and (p.sensor_codes or not p.autoencoder) else None
        )
        self.embedding = nn.Parameter(torch.randn(sensors, p.embedding) * 0.1)
        self.recurrent = (
            ProcessGru(process_of, p.embedding, p.gru_layers) if p.recurrent_embedding else None
        )
        self.wiring = Wiring(allowed, p.neighbours, p.edge_gains)
        self.forecaster = AttentionForecaster(p.window, p.embedding, p.batch_norm, p.dropout)
        self.frozen: tuple[Tensor, Wires] | None = None
        if p.autoencoder:
            size = sensors * p.window
            self.encoder = (
                SensorEncoder(sensors, p.window) if p.sensor_codes else _near_identity(size, 4, -2)
            )
            self.decoder = _near_identity(size, 1, 0)
            # A sparse code is small, and the forecast of a change needs it centred and of a usual
            # size.
            self.code_norm = (
                nn.BatchNorm1d(sensors, 1e-4, affine=False) if p.forecast_change else nn.Identity()
            )

    def train(self, mode: bool = True) -> Self:
        self.frozen = None
        return super().train(mode)

    def embeddings(self) -> Tensor:
        if self.recurrent is None:
            return self.embedding
        recurrent: Tensor = self.recurrent(self.embedding)  # Eq. 1
        return (
            self.embedding + RECURRENT_SHARE * recurrent if self.p.residual_embedding else recurrent
        )

    def structure(self) -> tuple[Tensor, Wires]:
        """Return the embeddings and their graph, which are constants while scoring."""
        if self.frozen is not None:
            return self.frozen
        embeddings = self.embeddings()
        structure = embeddings, self.wiring(embeddings, self.progress)  # Eq. 2 and 3
        if not (self.training or torch.is_grad_enabled()):
            self.frozen = structure
        return structure

    def encode(self, x: Tensor) -> Tensor:
        """Compute the sparse code, which has the input's shape."""
        code: Tensor = self.encoder(x.flatten(1)).sigmoid().view_as(x) if self.p.autoencoder else x
        return code

    def decode(self, code: Tensor) -> Tensor:
        reconstruction: Tensor = self.decoder(code.flatten(1)).view_as(code)
        return reconstruction

    def forecast_from(self, x: Tensor, code: Tensor) -> Tensor:
        inputs = self.code_norm(code) if self.p.autoencoder else self.frame.inputs(x)
        return self.frame.forecast(x[..., -1], self.forecaster(inputs, *self.structure()))

    def forecast(self, x: Tensor) -> Tensor:
        return self.forecast_from(x, self.encode(x))

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        p, (x, target) = self.p, split(windows)
        seen = x + shift + (p.noise * torch.randn_like(x) if self.training else 0)
        code = self.encode(seen)
        prediction = self.frame.loss(self.forecast_from(seen, code), target)
        if not p.autoencoder:
            return prediction
        rho, active = p.sparsity, code.float().mean(0).clamp(1e-6, 1 - 1e-6)  # Eq. 4
        # Eq. 6
        divergence = rho * (rho / active).log() + (1 - rho) * ((1 - rho) / (1 - active)).log()
        autoencoder = (
            nn.functional.mse_loss(self.decode(code).float(), x)
            + p.sparsity_weight * divergence.mean()
        )
        # Eq. 5 and 12
        return p.forecast_weight * prediction + (1 - p.forecast_weight) * autoencoder

    def errors(self, series: Tensor) -> list[Tensor]:
        # The decoder's own channel is of the window that a row ends. The others are of the window
        # before it.
        x, target = sliding(series, self.p.window).contiguous(), series[self.p.window :]
        code = self.encode(x)
        forecast = self.forecast_from(x[:-1], code[:-1])
        if not self.p.autoencoder:
            return [target - forecast]
        missed = x - self.decode(code)
        errors = [target - forecast, missed[:-1].abs().amax(-1)]  # section 3.5
        return errors + [missed[1:, :, -1]] * self.p.score_reconstruction

    def views(self, x: Tensor) -> dict[str, Tensor]:
        return {"similarity": self.wiring.strengths(self.structure()[0])}

    def codes(self, x: Tensor) -> Tensor | None:
        return self.encode(x).transpose(0, 1) if self.p.autoencoder else None


class Fusagnet(Neural[FusagnetParameters]):
    paper_threshold = "max"

    def build(self, allowed: Tensor) -> Network:
        names = sorted(set(self.priors.processes))
        return FusagnetNetwork(
            self.parameters, allowed, [names.index(name) for name in self.priors.processes]
        )

    @property
    def channels(self) -> list[ErrorChannel]:
        p = self.parameters
        decoders = [ErrorChannel("reconstruction", signed=False)] + [
            ErrorChannel("decoder")
        ] * p.score_reconstruction
        return [ErrorChannel("forecast")] + decoders * p.autoencoder

    def recipes(self) -> dict[str, Recipe]:
        # Eq. 14
        forecast_alone = forecast_recipes("forecast", first="median_iqr", gather="average")
        if not self.parameters.autoencoder:
            return forecast_alone
        weight = self.parameters.forecast_weight
        # Eq. 15
        both = Recipe(
            "weighted_harmonic", {"forecast": weight, "reconstruction": 1 - weight}, "average"
        )
        decoder = ["decoder"] * self.parameters.score_reconstruction
        return (
            {"weighted_harmonic": both}
            | forecast_alone
            | self.whitened(["forecast"], decoder, RECONSTRUCTION_SHARE)
        )


DETECTOR = Fusagnet
