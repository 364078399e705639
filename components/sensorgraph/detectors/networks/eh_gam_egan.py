"""EH-GAM-EGAN (He et al. 2025): a graph forecaster, an LSTM forecaster and a Wasserstein GAN,
trained in step.
"""

import torch
from torch import Tensor, nn

from sensorgraph.calibration.recipe import ErrorChannel, Recipe
from sensorgraph.detectors.layers.attention import GraphAttention, attention
from sensorgraph.detectors.layers.graphs import with_self_loops
from sensorgraph.detectors.layers.norm import FeatureNorm
from sensorgraph.detectors.layers.wiring import PairWeights, against_averaging
from sensorgraph.detectors.networks.base import NOISY_SHARE, Neural
from sensorgraph.detectors.networks.network import (
    Network,
    Shift,
    adam,
    descend,
    sliding,
    windows_at_once,
)
from sensorgraph.detectors.settings import EhGamEganParameters

GAN_BETAS = (0.5, 0.9)
DECOY_READINGS = 3  # that are put off in a decoy, on average


class GraphPredictor(nn.Module):
    """Forecasts over the graph (section 4.2): two layers of Eq. 2 to 4, then each sensor's own
    readout.
    """

    graph: Tensor | None

    def __init__(self, p: EhGamEganParameters, allowed: Tensor) -> None:
        super().__init__()
        sensors, graph = len(allowed), with_self_loops(allowed)
        width = p.width or sensors
        self.first = GraphAttention(p.window, width, p.heads)
        self.norm = FeatureNorm(p.heads * width)
        self.dropout, self.edges = p.dropout, int(graph.sum())
        self.second = GraphAttention(p.heads * width, max(width // p.heads, 1), p.heads)
        self.readout = nn.Parameter(
            torch.randn(p.horizon * sensors, p.heads * self.second.width) / width
        )
        self.bias = nn.Parameter(torch.zeros(p.horizon * sensors))
        # for each layer
        self.gains = PairWeights(torch.eye(sensors).repeat(2, 1, 1)) if p.edge_gains else None
        self.register_buffer("graph", None if graph.all() else graph, persistent=False)

    def gains_of(self, layer: int) -> Tensor | None:
        return None if self.gains is None else against_averaging(self.gains()[layer], self.graph)

    def hidden(self, x: Tensor) -> Tensor:
        features = self.norm(self.first(x, self.graph, gains=self.gains_of(0), edges=self.edges))
        return nn.functional.dropout(features.relu(), self.dropout, self.training)

    def forward(self, x: Tensor) -> Tensor:
        features: Tensor = self.second(
            self.hidden(x), self.graph, gains=self.gains_of(1), edges=self.edges
        ).relu()
        return (features[:, None] * self.readout.view(-1, *features.shape[1:])).sum(-1).flatten(
            1
        ) + self.bias

    def mean_attention(self, x: Tensor) -> Tensor:
        logits = self.first.logits(x, None), self.second.logits(self.hidden(x), None)
        return torch.stack([attention(layer, self.graph).mean((0, 1)) for layer in logits]).mean(0)


class LstmPredictor(nn.Module):
    """Forecasts with an LSTM (section 4.3). The state starts afresh for each window."""

    def __init__(self, p: EhGamEganParameters, sensors: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(sensors, p.hidden, num_layers=2, dropout=p.dropout)
        self.readout = nn.Linear(p.hidden, p.horizon * sensors)

    def forward(self, x: Tensor) -> Tensor:
        # oneDNN has no bfloat16 LSTM on a CPU without those instructions
        with torch.autocast("cpu", enabled=False):
            state = self.lstm(x.float().permute(2, 0, 1).contiguous())[0][-1]
        forecast: Tensor = self.readout(state)
        return forecast


def _three_layers(inputs: int, outputs: int, width: int | None = None) -> list[nn.Module]:
    """Return three linear layers. Without a `width`, each is half as wide as the last."""
    first, second = width or max(inputs // 2, 8), width or max(inputs // 4, 8)
    leaky = nn.LeakyReLU(0.2)
    return [
        nn.Linear(inputs, first),
        leaky,
        nn.Linear(first, second),
        leaky,
        nn.Linear(second, outputs),
    ]


class EhGamEganNetwork(Network):
    """All four parts work on *targets*: the rows that follow a window, end to end, as [batch,
    horizon · sensors].
    """

    fixed_noise: Tensor

    def __init__(self, p: EhGamEganParameters, allowed: Tensor) -> None:
        super().__init__(p, len(allowed), nn.functional.mse_loss)
        self.p, self.sensors, size = p, len(allowed), p.horizon * len(allowed)
        self.predictors = nn.ModuleDict()
        if p.graph_predictor:
            self.predictors["graph"] = GraphPredictor(p, allowed)
        if p.lstm:
            self.predictors["lstm"] = LstmPredictor(p, self.sensors)
        self.generator = nn.Sequential(*_three_layers(size, size))
        convolution = [nn.Unflatten(1, (1, size)), nn.Conv1d(1, 1, 3, padding=1), nn.Flatten()]
        self.critic = nn.Sequential(*convolution, *_three_layers(size, 1, p.critic_width))
        if p.wasserstein:
            self.critic[-1].register_parameter("bias", None)  # it would cancel out of Eq. 12
        if p.decoys:
            # the order of the sensors means nothing
            nn.init.dirac_(self.critic.get_parameter("1.weight"))
        self.register_buffer("fixed_noise", torch.randn(size))

    def split(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Split windows into the inputs and the targets."""
        return windows[..., : self.p.window].contiguous(), windows[..., self.p.window :].mT.flatten(
            1
        )

    def framed(self, target: Tensor) -> Tensor:
        return self.frame.inputs(target.reshape(-1, self.sensors, 1)).view_as(target)

    def generate(self, target: Tensor) -> Tensor:
        noisy = target + self.p.noise * (
            torch.randn_like(target) if self.training else self.fixed_noise
        )
        return self.frame.level(self.generator(self.framed(noisy)).view(-1, self.sensors)).view_as(
            target
        )

    def judge(self, target: Tensor) -> Tensor:
        """Return how real the critic finds each target, [batch, 1]."""
        verdict: Tensor = self.critic(self.framed(target) if self.p.decoys else target)
        return verdict

    def forecasts(self, x: Tensor) -> list[Tensor]:
        inputs, last = self.frame.inputs(x), x[..., -1].repeat(1, self.p.horizon)
        return [self.frame.forecast(last, predict(inputs)) for predict in self.predictors.values()]

    def forecast(self, x: Tensor) -> Tensor:
        """Return the graph predictor's forecast of the next row, or else the LSTM's."""
        return (self.forecasts(x) or [self.generate(x[..., -1].repeat(1, self.p.horizon))])[0][
            :, : self.sensors
        ]

    def prediction_loss(self, x: Tensor, target: Tensor) -> Tensor:
        """Compute both predictors' loss, Eq. 5 and 6.

        They share no weights, so one backward pass serves both.
        """
        return sum(
            (self.frame.loss(forecast, target) for forecast in self.forecasts(x)), x.new_zeros(())
        )

    def critic_loss(self, real: Tensor) -> Tensor:
        with torch.no_grad():
            fake = self.generate(real)
            fake = self._as_decoys(fake) if self.p.decoys else fake
        on_fake, on_real = self.judge(torch.cat([fake, real])).chunk(2)
        if not self.p.wasserstein:
            # Eq. 7
            return nn.functional.softplus(on_fake).mean() + nn.functional.softplus(-on_real).mean()
        loss: Tensor = on_fake.mean() - on_real.mean()
        if self.p.penalty:  # Eq. 12
            between = torch.lerp(fake, real, torch.rand_like(real[:, :1])).requires_grad_()
            (slope,) = torch.autograd.grad(self.judge(between).sum(), between, create_graph=True)
            loss = loss + self.p.penalty * (slope.norm(dim=1) - 1).square().mean()
        return loss

    def _as_decoys(self, fake: Tensor) -> Tensor:
        """Put a few readings of each target off.

        A good generator alone would never show the critic a fault.
        """
        is_off = torch.rand_like(fake) < DECOY_READINGS / fake.shape[1]
        return fake + is_off * self.p.decoys * torch.rand_like(fake[:, :1]) * torch.randn_like(fake)

    def generator_loss(self, real: Tensor) -> Tensor:
        """Compute the generator's loss.

        Eq. 13 asks for any likely row. The anchor asks for this one, which is what Eq. 16 goes on
        to measure.
        """
        generated = self.generate(real)
        verdict = self.judge(generated)
        fooling: Tensor = -verdict if self.p.wasserstein else nn.functional.softplus(-verdict)
        return fooling.mean() + self.p.anchor * nn.functional.mse_loss(generated, real)

    def optimisers(self, rate: float) -> list[torch.optim.Optimizer]:
        generator = adam(self.generator.parameters(), self.p.gan_rate, GAN_BETAS)
        critic = adam(self.critic.parameters(), self.p.critic_rate or self.p.gan_rate, GAN_BETAS)
        return [
            generator,
            critic,
            *(adam(predictor.parameters(), rate) for predictor in self.predictors.values()),
        ]

    def train_step(
        self,
        windows: Tensor,
        optimisers: list[torch.optim.Optimizer],
        autocast: torch.autocast,
        shift: Shift = 0.0,
    ) -> Tensor:
        """Take one step of Algorithm 1. The gradient penalty stays in float32."""
        (x, target), (generator, *others) = self.split(windows), optimisers
        for _ in range(self.p.critic_steps):
            with autocast:
                prediction = self.prediction_loss(x + shift, target)
            descend(prediction + self.critic_loss(target), *others)
        descend(self.generator_loss(target), generator)
        return prediction.detach()

    def loss(self, windows: Tensor, shift: Shift = 0.0) -> Tensor:
        """Compute the loss on held-out windows.

        An adversarial loss does not fall as training succeeds, so the generator counts only if it
        is alone.
        """
        x, target = self.split(windows)
        if not self.predictors:
            return nn.functional.mse_loss(self.generate(target), target)
        return self.prediction_loss(x + shift, target)

    def errors(self, series: Tensor) -> list[Tensor]:
        x, target = self.split(sliding(series, self.p.span))
        forecasts, generated = self.forecasts(x), self.generate(target)
        # Eq. 14 to 16
        errors = [self._by_sensor(target - estimate) for estimate in (*forecasts, generated)]
        # Eq. 17; it judges the whole target, so the sensors share it equally
        if self.p.critic_score:
            verdict = self.judge(generated if self.p.critic_input == "generated" else target)
            verdict = verdict if self.p.wasserstein else verdict.sigmoid()
            errors.append(((1 - verdict) / self.sensors).expand_as(errors[0]))
            if self.p.decoys:
                errors.append(self._by_sensor(self.displacement(target, generated)))
        return errors

    def displacement(self, target: Tensor, generated: Tensor) -> Tensor:
        """Estimate how far each reading lies from those that the critic finds real.

        A critic with a slope of 1 measures a distance, and its gradient points the way back.
        """
        with torch.enable_grad():
            observed = target.detach().requires_grad_()
            verdict = self.judge(observed)
            (slope,) = torch.autograd.grad(verdict.sum(), observed)
        return -(self.judge(generated) - verdict.detach()).clamp_min(0) * slope

    def _by_sensor(self, errors: Tensor) -> Tensor:
        """Take the length of each sensor's errors over the horizon, with the sign of the newest."""
        if self.p.horizon == 1:
            return errors
        rows = errors.unflatten(1, (self.p.horizon, self.sensors))
        return rows.norm(dim=1).copysign(rows[:, -1])

    def views(self, x: Tensor) -> dict[str, Tensor]:
        if isinstance(predictor := dict(self.predictors).get("graph"), GraphPredictor):
            return {"attention": predictor.mean_attention(self.frame.inputs(x))}
        return {}


class EhGamEgan(Neural[EhGamEganParameters]):
    paper_threshold = "quantile"

    def build(self, allowed: Tensor) -> Network:
        return EhGamEganNetwork(self.parameters, allowed)

    @property
    def block(self) -> int:
        return windows_at_once(len(self.sensors), self.device)

    def _score_weights(self) -> dict[str, float]:
        p = self.parameters
        used = {
            "graph": p.graph_predictor,
            "lstm": p.lstm,
            "generator": True,
            "critic": p.critic_score,
        }
        return {name: weight for (name, on), weight in zip(used.items(), p.score_weights) if on}

    def _critics_part(self) -> list[str]:
        return ["displacement"] if self.parameters.critic_score and self.parameters.decoys else []

    @property
    def channels(self) -> list[ErrorChannel]:
        return [
            ErrorChannel(name, signed=name != "critic")
            for name in [*self._score_weights(), *self._critics_part()]
        ]

    def recipes(self) -> dict[str, Recipe]:
        estimates = [name for name in self._score_weights() if name != "critic"]
        joint = Recipe("sum", self._score_weights())  # Eq. 18
        return {"joint": joint} | self.whitened(estimates, self._critics_part(), NOISY_SHARE)


DETECTOR = EhGamEgan
