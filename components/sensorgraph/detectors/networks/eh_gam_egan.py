"""EH-GAM-EGAN (He et al. 2025): a graph forecaster, an LSTM forecaster and a Wasserstein GAN, trained in step."""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.networks.base import Neural
from sensorgraph.detectors.networks.network import Network, Shift, adam, descend, sliding, split, windows_at_once
from sensorgraph.detectors.settings import EhGamEganParameters
from sensorgraph.layers.attention import GraphAttention, attention
from sensorgraph.layers.graphs import with_self_loops
from sensorgraph.layers.norm import FeatureNorm
from sensorgraph.layers.wiring import PairWeights, against_averaging

GAN_BETAS = (0.5, 0.9)


class GraphPredictor(nn.Module):
    """Forecasts over the graph (section 4.2): two layers of Eq. 2 to 4, then each sensor's own readout."""

    graph: Tensor | None

    def __init__(self, p: EhGamEganParameters, allowed: Tensor) -> None:
        super().__init__()
        sensors, graph = len(allowed), with_self_loops(allowed)
        self.first = GraphAttention(p.window, p.width, p.heads)
        self.norm = FeatureNorm(p.heads * p.width)
        self.dropout, self.edges = p.dropout, int(graph.sum())
        self.second = GraphAttention(p.heads * p.width, max(p.width // p.heads, 1), p.heads)
        self.readout = nn.Parameter(torch.randn(sensors, p.heads * self.second.width) / p.width)
        self.bias = nn.Parameter(torch.zeros(sensors))
        self.gains = PairWeights(torch.eye(sensors).repeat(2, 1, 1)) if p.edge_gains else None  # for each layer
        self.register_buffer("graph", None if graph.all() else graph, persistent=False)

    def gains_of(self, layer: int) -> Tensor | None:
        return None if self.gains is None else against_averaging(self.gains()[layer], self.graph)

    def hidden(self, x: Tensor) -> Tensor:
        features = self.norm(self.first(x, self.graph, gains=self.gains_of(0), edges=self.edges))
        return nn.functional.dropout(features.relu(), self.dropout, self.training)

    def forward(self, x: Tensor) -> Tensor:
        features: Tensor = self.second(self.hidden(x), self.graph, gains=self.gains_of(1), edges=self.edges).relu()
        return (features * self.readout).sum(-1) + self.bias

    def mean_attention(self, x: Tensor) -> Tensor:
        logits = self.first.logits(x, None), self.second.logits(self.hidden(x), None)
        return torch.stack([attention(layer, self.graph).mean((0, 1)) for layer in logits]).mean(0)


class LstmPredictor(nn.Module):
    """Forecasts with an LSTM (section 4.3). The state starts afresh for each window."""

    def __init__(self, p: EhGamEganParameters, sensors: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(sensors, p.hidden, num_layers=2, dropout=p.dropout)
        self.readout = nn.Linear(p.hidden, sensors)

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast("cpu", enabled=False):  # oneDNN has no bfloat16 LSTM on a CPU without those instructions
            state = self.lstm(x.float().permute(2, 0, 1).contiguous())[0][-1]
        forecast: Tensor = self.readout(state)
        return forecast


def _halving(inputs: int, outputs: int) -> list[nn.Module]:
    half, quarter = max(inputs // 2, 8), max(inputs // 4, 8)
    leaky = nn.LeakyReLU(0.2)
    return [nn.Linear(inputs, half), leaky, nn.Linear(half, quarter), leaky, nn.Linear(quarter, outputs)]


class EhGamEganNetwork(Network):
    fixed_noise: Tensor

    def __init__(self, p: EhGamEganParameters, allowed: Tensor) -> None:
        super().__init__(p, len(allowed), nn.functional.mse_loss)
        self.p, sensors = p, len(allowed)
        self.predictors = nn.ModuleDict()
        if p.graph_predictor:
            self.predictors["graph"] = GraphPredictor(p, allowed)
        if p.lstm:
            self.predictors["lstm"] = LstmPredictor(p, sensors)
        self.generator = nn.Sequential(*_halving(sensors, sensors))
        convolution = [nn.Unflatten(1, (1, sensors)), nn.Conv1d(1, 1, 3, padding=1), nn.Flatten()]
        self.critic = nn.Sequential(*convolution, *_halving(sensors, 1))
        if p.wasserstein:
            self.critic[-1].register_parameter("bias", None)  # it would cancel out of Eq. 12
        self.register_buffer("fixed_noise", torch.randn(sensors))

    def generate(self, row: Tensor) -> Tensor:
        noisy = row + self.p.noise * (torch.randn_like(row) if self.training else self.fixed_noise)
        generated: Tensor = self.generator(self.frame.inputs(noisy[..., None])[..., 0])
        return self.frame.level(generated)

    def forecasts(self, x: Tensor) -> list[Tensor]:
        inputs = self.frame.inputs(x)
        return [self.frame.forecast(x[..., -1], predict(inputs)) for predict in self.predictors.values()]

    def forecast(self, x: Tensor) -> Tensor:
        """Return the graph predictor's forecast, or else the LSTM's."""
        return (self.forecasts(x) or [self.generate(x[..., -1])])[0]

    def prediction_loss(self, x: Tensor, target: Tensor) -> Tensor:
        """Compute both predictors' loss, Eq. 5 and 6. They share no weights, so one backward pass serves both."""
        return sum((self.frame.loss(forecast, target) for forecast in self.forecasts(x)), x.new_zeros(()))

    def critic_loss(self, real: Tensor) -> Tensor:
        with torch.no_grad():
            fake = self.generate(real)
        on_fake, on_real = self.critic(torch.cat([fake, real])).chunk(2)
        if not self.p.wasserstein:
            return nn.functional.softplus(on_fake).mean() + nn.functional.softplus(-on_real).mean()  # Eq. 7
        loss: Tensor = on_fake.mean() - on_real.mean()
        if self.p.penalty:  # Eq. 12
            between = torch.lerp(fake, real, torch.rand_like(real[:, :1])).requires_grad_()
            (slope,) = torch.autograd.grad(self.critic(between).sum(), between, create_graph=True)
            loss = loss + self.p.penalty * (slope.norm(dim=1) - 1).square().mean()
        return loss

    def generator_loss(self, real: Tensor) -> Tensor:
        """Compute the generator's loss.

        Eq. 13 asks for any likely row. The anchor asks for this one, which is what Eq. 16 goes on to measure.
        """
        generated = self.generate(real)
        verdict = self.critic(generated)
        fooling: Tensor = -verdict if self.p.wasserstein else nn.functional.softplus(-verdict)
        return fooling.mean() + self.p.anchor * nn.functional.mse_loss(generated, real)

    def optimisers(self, rate: float) -> list[torch.optim.Optimizer]:
        gan = [adam(part.parameters(), self.p.gan_rate, GAN_BETAS) for part in (self.generator, self.critic)]
        return [*gan, *(adam(predictor.parameters(), rate) for predictor in self.predictors.values())]

    def train_step(
        self, windows: Tensor, optimisers: list[torch.optim.Optimizer], autocast: torch.autocast, shift: Shift = 0.0
    ) -> Tensor:
        """Take one step of Algorithm 1. The gradient penalty stays in float32."""
        (x, target), (generator, *others) = split(windows), optimisers
        for _ in range(self.p.critic_steps):
            with autocast:
                prediction = self.prediction_loss(x + shift, target)
            descend(prediction + self.critic_loss(target), *others)
        descend(self.generator_loss(target), generator)
        return prediction.detach()

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        """Compute the loss for early stopping.

        An adversarial loss does not fall as training succeeds, so the generator counts only if it is alone.
        """
        x, target = split(windows)
        if not self.predictors:
            return nn.functional.mse_loss(self.generate(target), target)
        return self.prediction_loss(x + shift, target)

    def errors(self, series: Tensor) -> tuple[list[Tensor], Tensor]:
        x, target = split(sliding(series, self.p.window + 1))
        forecasts, generated = self.forecasts(x), self.generate(target)
        errors = [target - estimate for estimate in (*forecasts, generated)]  # Eq. 14 to 16
        if self.p.critic_score:  # Eq. 17; it judges the whole row, so the sensors share it equally
            verdict = self.critic(generated if self.p.critic_input == "generated" else target)
            verdict = verdict if self.p.wasserstein else verdict.sigmoid()
            errors.append(((1 - verdict) / target.shape[1]).expand_as(target))
        return errors, forecasts[-1] if forecasts else generated

    def views(self, x: Tensor) -> dict[str, Tensor]:
        if isinstance(predictor := dict(self.predictors).get("graph"), GraphPredictor):
            return {"attention": predictor.mean_attention(self.frame.inputs(x))}
        return {}


class EhGamEgan(Neural[EhGamEganParameters]):
    def build(self, allowed: Tensor) -> Network:
        return EhGamEganNetwork(self.parameters, allowed)

    @property
    def block(self) -> int:
        return windows_at_once(len(self.sensors), self.device)

    def _score_weights(self) -> dict[str, float]:
        p = self.parameters
        used = {"graph": p.graph_predictor, "lstm": p.lstm, "generator": True, "critic": p.critic_score}
        return {name: weight for (name, on), weight in zip(used.items(), p.score_weights) if on}

    @property
    def channels(self) -> list[ErrorChannel]:
        return [ErrorChannel(name, signed=name != "critic") for name in self._score_weights()]

    def recipes(self) -> dict[str, Recipe]:
        return {"joint": Recipe("sum", self._score_weights())}  # Eq. 18


DETECTOR = EhGamEgan
