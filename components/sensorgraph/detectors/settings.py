"""Each detector's parameters.

Field defaults are the paper's; `PRESETS` shrinks sizes, and adds the mends.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.settings import Settings
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.plugins.names import import_path_of
from sensorgraph.relations.priors import GraphSettings

Size = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Weight = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(gt=0, lt=1)]


class Parameters(Settings):
    PRESETS: ClassVar[dict[str, dict[str, Any]]] = {}


class NetworkParameters(Parameters):
    window: int = Field(ge=2)
    batch: Size
    rate: Positive = 1e-3
    epochs: Size
    patience: Size | None = None  # None trains every epoch, and keeps the last
    epoch_windows: Size | None = None  # a random sample of this many each epoch; None for all
    # The mends that every network has. docs/detectors.md gives the reasons.
    forecast_change: bool = False
    edge_gains: bool = False
    level_noise: Weight = 0.0
    decay: bool = False
    calibrate_on_all: bool = False

    @property
    def span(self) -> int:
        """The rows of one training example: the window, and what it forecasts."""
        return self.window + 1


def _presets(cpu: dict[str, Any], quick: dict[str, Any]) -> dict[str, dict[str, Any]]:
    mends = {
        "forecast_change": True,
        "edge_gains": True,
        "level_noise": 0.03,
        "decay": True,
        "calibrate_on_all": True,
    }
    # the last epochs, with their low rates, are the precise ones
    common = mends | {"epochs": 10, "patience": 10}
    return {"cpu": common | cpu, "quick": common | cpu | {"epochs": 3} | quick}


class ForecasterParameters(NetworkParameters):
    patience: Size | None = 6
    batch_norm: bool = True
    dropout: float = Field(0.2, ge=0, lt=1)


class GdnParameters(ForecasterParameters):
    window: int = Field(5, ge=2)
    batch: Size = 64
    epochs: Size = 50
    embedding: Size = 64
    neighbours: Size = 15
    PRESETS = _presets(
        {"embedding": 32, "neighbours": 5, "rate": 5e-3, "epoch_windows": 8192},
        {"epoch_windows": 4096},
    )


class FusagnetParameters(ForecasterParameters):
    window: int = Field(16, ge=2)
    batch: Size = 64
    rate: Positive = 5e-4
    epochs: Size = 30
    # SWaT's sizes, as the paper uses Eq. 15 only there
    embedding: int = Field(16, ge=2, multiple_of=2)
    neighbours: Size = 10
    gru_layers: Size = 3
    sparsity: Share = 1e-4  # rho
    sparsity_weight: Weight = 1.0  # beta
    forecast_weight: Share = 0.1  # lambda
    noise: Weight = 0.01
    recurrent_embedding: bool = True
    autoencoder: bool = True
    sensor_codes: bool = False
    residual_embedding: bool = False
    score_reconstruction: bool = False
    PRESETS = _presets(
        {
            "window": 5,
            "embedding": 32,
            "neighbours": 5,
            "rate": 5e-3,
            "epoch_windows": 6144,
            "forecast_weight": 0.5,
            "sparsity_weight": 0.02,
            "sensor_codes": True,
            "residual_embedding": True,
            "score_reconstruction": True,
        },
        {"window": 4, "epoch_windows": 4096},
    )


class GsladParameters(NetworkParameters):
    window: int = Field(12, ge=2)
    batch: Size = 64
    epochs: Size = 30
    hidden: Size = 64
    degree: Size = 3
    temperature: Positive = 0.1
    prior_weight: Weight = 1.0  # lambda
    neighbours: Size = 10
    graph_rate: Positive = 1e-3
    sensor_readout: bool = False
    PRESETS = _presets(
        {
            "window": 4,
            "hidden": 16,
            "degree": 2,
            "batch": 32,
            "rate": 1e-2,
            "graph_rate": 0.1,
            "neighbours": 4,
            "prior_weight": 1e-4,
            "sensor_readout": True,
            "epoch_windows": 2048,
        },
        {"hidden": 8, "epoch_windows": 2048},
    )


class GrelenParameters(NetworkParameters):
    window: int = Field(30, ge=2)
    batch: Size = 32
    epochs: Size = 100
    width: Size = 64
    head_width: Size = 32
    hidden: Size = 64
    layers: Size = 1
    degree: Size = 2
    temperature: Positive = 0.5
    prior: list[Share] = Field([0.91, 0.03, 0.03, 0.03], min_length=2)
    sigma: Positive = 0.03
    trailing: Size = 30
    pooled_divergence: bool = True
    pair_logits: bool = False
    modes: int = Field(0, ge=0)
    encoder: bool = True
    score_forecast: bool = False
    sensor_readout: bool = False
    neighbours: Size = 10
    PRESETS = _presets(
        {
            "window": 4,
            "width": 32,
            "head_width": 16,
            "hidden": 8,
            "degree": 1,
            "temperature": 1.0,
            "sigma": 0.09,
            "trailing": 60,
            "rate": 2e-2,
            "level_noise": 0.04,
            "epoch_windows": 1024,
            "pair_logits": True,
            "modes": 4,
            "score_forecast": True,
            "sensor_readout": True,
        },
        {"trailing": 30},
    )


class StgaanParameters(NetworkParameters):
    window: int = Field(32, ge=2)
    batch: Size = 32
    epochs: Size = 50
    layers: Size = 1
    embedding: Size = 128
    heads: Size = 4
    pooled: Size = 8
    kernel: Size = 16
    neighbours: Size = 15
    hidden: Size = 128
    latent: Size = 32
    forecast_weight: Share = 0.4  # gamma 1
    reconstruction_weight: Weight = 0.8  # gamma 2
    gates: bool = True
    temporal_convolution: bool = True
    reconstruction: bool = True
    sensor_readout: bool = False
    joint_features: bool = True
    self_message: bool = False
    score_reconstruction: bool = False
    PRESETS = _presets(
        {
            "window": 4,
            "batch": 128,
            "embedding": 32,
            "heads": 2,
            "kernel": 4,
            "neighbours": 5,
            "rate": 1e-2,
            "epoch_windows": 16384,
            "sensor_readout": True,
            "joint_features": False,
            "self_message": True,
            "score_reconstruction": True,
        },
        {"hidden": 64, "epoch_windows": 8192},
    )


class EhGamEganParameters(NetworkParameters):
    window: int = Field(6, ge=2)
    batch: Size = 32
    rate: Positive = 1e-4
    epochs: Size = 50
    gan_rate: Positive = 1e-4
    horizon: Size = 1
    width: Size | None = None  # the number of sensors, as in Eq. 2
    heads: Size = 2
    hidden: Size = 64
    dropout: float = Field(0.2, ge=0, lt=1)
    noise: Weight = 1.0
    penalty: Weight = 1.0  # lambda
    wasserstein: bool = True  # or else the classic GAN, which has no penalty
    anchor: Weight = 0.0
    decoys: Weight = 0.0
    critic_width: Size | None = None  # None halves each layer
    critic_rate: Positive | None = None  # None for `gan_rate`
    critic_steps: Size = 1
    score_weights: tuple[Positive, Positive, Positive, Positive] = (0.15, 0.35, 0.25, 0.25)
    critic_input: Literal["generated", "observed"] = "generated"
    graph_predictor: bool = True
    lstm: bool = True
    critic_score: bool = True
    PRESETS = _presets(
        {
            "width": 16,
            "rate": 5e-3,
            "gan_rate": 1e-3,
            "noise": 0.05,
            "anchor": 1000.0,
            "decoys": 1.0,
            "critic_width": 64,
            "critic_rate": 1e-2,
            "penalty": 0.1,
            "epoch_windows": 3072,
        },
        {"width": 8, "hidden": 32, "epoch_windows": 2048},
    )

    @property
    def span(self) -> int:
        return self.window + self.horizon


class ModuleParameters(NetworkParameters):
    """The trainer's parameters for a user's torch module.

    It sees scaled values, unless it asks for the mends.
    """

    window: int = Field(16, ge=2)
    batch: Size = 64
    epochs: Size = 30
    patience: Size | None = 6
    calibrate_on_all: bool = True
    PRESETS = {
        "cpu": {"epochs": 10, "epoch_windows": 8192},
        "quick": {"epochs": 3, "epoch_windows": 4096},
    }


class FusionParameters(Parameters):
    lags: Size = 4
    relation_ridge: Positive = 0.045
    forecast_ridge: Positive = 0.01
    modes: Size = 8  # at most
    mode_ridge: Positive = 0.02
    relations: bool = True
    forecast: bool = True


class PcaParameters(Parameters):
    variance: Share = 0.95


class MahalanobisParameters(Parameters):
    noise_floor: Positive = 0.02


PARAMETERS: dict[str, type[Parameters]] = {
    "fusion": FusionParameters,
    "gslad": GsladParameters,
    "grelen": GrelenParameters,
    "fusagnet": FusagnetParameters,
    "stgaan": StgaanParameters,
    "eh_gam_egan": EhGamEganParameters,
    "gdn": GdnParameters,
    "pca": PcaParameters,
    "mahalanobis": MahalanobisParameters,
    "random": Parameters,
}


def check_name(name: str) -> str:
    if is_outside(name) and import_path_of(name) is None:
        raise SensorgraphError(
            f"{name!r} is not a detector. Use one of {', '.join(PARAMETERS)}, or your own as "
            "`package.module:Class`."
        )
    return name


def is_outside(name: str) -> bool:
    """Return whether a detector is one that a user brings."""
    return name not in PARAMETERS


def is_network(name: str) -> bool:
    return issubclass(PARAMETERS.get(name, Parameters), NetworkParameters)


class DetectorSettings(Settings):
    """All that training depends on, with the preset worked in."""

    name: str
    parameters: dict[str, Any]
    train: TrainSettings
    graph: GraphSettings
    # the hash of an outside detector's source
    code: str | None = Field(None, exclude_if=lambda code: code is None)

    @property
    def may_use_a_gpu(self) -> bool:
        return self.train.device != "cpu" and (is_network(self.name) or is_outside(self.name))

    @classmethod
    def resolve(
        cls,
        name: str,
        given: Mapping[str, Any],
        train: TrainSettings,
        graph: GraphSettings = GraphSettings(),
    ) -> "DetectorSettings":
        # its class checks them, and is not imported before it is needed
        if is_outside(check_name(name)):
            return cls.parse(
                {"name": name, "parameters": given, "train": train, "graph": graph},
                f"models.{name}",
            )
        schema = PARAMETERS[name]
        parameters = schema.parse(
            {**schema.PRESETS.get(train.preset, {}), **given}, f"models.{name}"
        )
        return cls(
            name=name, parameters=parameters.model_dump(mode="json"), train=train, graph=graph
        )
