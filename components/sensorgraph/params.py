"""Parse params.yaml: defaults for every asset, and each asset's overrides."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import yaml
from pydantic import model_validator

from sensorgraph.calibration.settings import CalibrationSettings
from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.settings import Settings
from sensorgraph.core.storage import FORMAT, check_format
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Json
from sensorgraph.detectors.plugins.names import use_workspace
from sensorgraph.detectors.search_spaces import SearchSpace
from sensorgraph.detectors.settings import DetectorSettings, check_name
from sensorgraph.evaluation.settings import EvaluationSettings
from sensorgraph.lifecycle.settings import PromotionSettings, RetrainingSettings
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.registry.settings import RetentionSettings
from sensorgraph.relations.priors import GraphSettings
from sensorgraph.signals.sensors import SensorsSection
from sensorgraph.signals.settings import PrepareSettings
from sensorgraph.simulation.settings import SimulationSettings
from sensorgraph.sources.settings import SourceSettings
from sensorgraph.validation.settings import ValidationSettings


class AssetSettings(SensorsSection):
    detectors: list[str] = []
    like: str | None = None  # the sister through whose model it is watched at first
    simulate: SimulationSettings | None = None
    source: SourceSettings = SourceSettings()
    read: ReadSettings = ReadSettings()
    validation: ValidationSettings = ValidationSettings()
    prepare: PrepareSettings = PrepareSettings()
    train: TrainSettings = TrainSettings()
    graph: GraphSettings = GraphSettings()
    models: dict[str, dict[str, Any] | None] | None = {}
    tuning: dict[str, SearchSpace] = {}  # by detector
    calibration: CalibrationSettings = CalibrationSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    promotion: PromotionSettings = PromotionSettings()
    retraining: RetrainingSettings = RetrainingSettings()
    retention: RetentionSettings = RetentionSettings()

    @model_validator(mode="after")
    def _reads_former_names(self) -> Self:
        vars(self)["read"] = self.read.but(renamed=self.renamed)  # as it is frozen
        return self

    def detector(self, name: str) -> DetectorSettings:
        return DetectorSettings.resolve(
            name, (self.models or {}).get(name) or {}, self.train, self.graph
        )


class RemoteSettings(Settings):
    """What a run does with DVC's default remote."""

    pull: bool = False
    push: bool = False


@dataclass(frozen=True)
class Params:
    detectors: list[str]
    assets: dict[str, AssetSettings]
    remote: RemoteSettings = field(default_factory=RemoteSettings)
    branch: str | None = None  # `promotion.branch`, which is the same for all assets

    @classmethod
    def load(cls, path: Path) -> "Params":
        use_workspace(path.resolve().parent)
        return cls.parse(path.read_bytes(), path)

    @classmethod
    def parse(cls, text: bytes | str, path: Path) -> "Params":
        try:
            return cls._checked(yaml.load(text, _Loader))
        except yaml.YAMLError as error:
            raise SensorgraphError(
                f"{path}: it is not valid YAML: {' '.join(str(error).split())}"
            ) from None
        except SensorgraphError as error:
            raise SensorgraphError(f"{path}: {error}") from None

    @classmethod
    def _checked(cls, content: Any) -> "Params":
        defaults = dict(content) if isinstance(content, dict) else {}
        check_format(defaults.pop("format", FORMAT), "format")
        assets = defaults.pop("assets", None)
        _check_detectors(defaults.get("detectors"), "detectors")
        remote = RemoteSettings.parse(defaults.pop("remote", None), "remote")
        branch = AssetSettings.parse(defaults, "").promotion.branch
        if not isinstance(assets, dict) or not assets:
            raise SensorgraphError("assets: name at least one, as in `assets: {plant: {}}`.")
        settings = {
            check_asset(name): AssetSettings.parse(merged(defaults, own), f"assets.{name}")
            for name, own in assets.items()
        }
        for own, asset in settings.items():
            _check_detectors(asset.detectors, f"assets.{own}.detectors")
            if asset.like is not None and (
                asset.like not in settings or settings[asset.like].like is not None
            ):
                raise SensorgraphError(
                    f"assets.{own}.like: name another asset, which has no `like` itself."
                )
            if asset.promotion.branch != branch:
                raise SensorgraphError(
                    "promotion.branch: it holds for the whole workspace. Set it outside `assets`."
                )
            rules = asset.calibration.score
            ruled = () if isinstance(rules, str) else rules
            for name in [
                *defaults["detectors"],
                *asset.detectors,
                *(asset.models or ()),
                *asset.tuning,
                *ruled,
            ]:
                asset.detector(check_name(str(name)))
        return cls(defaults["detectors"], settings, remote, branch)

    @property
    def all_detectors(self) -> list[str]:
        """The workspace's `detectors`, and then those that only some assets have."""
        own = (name for asset in self.assets.values() for name in asset.detectors)
        return list(dict.fromkeys([*self.detectors, *own]))

    def chosen_assets(self, given: Sequence[str] | None) -> list[str]:
        """Return the assets that are named, or else all."""
        return list(dict.fromkeys(map(self.only_asset, given or self.assets)))

    def only_asset(self, given: str | None) -> str:
        if given in self.assets or (given is None and len(self.assets) == 1):
            return given or next(iter(self.assets))
        cause = (
            "this workspace has several assets" if given is None else f"there is no asset {given!r}"
        )
        raise SensorgraphError(f"{cause}. Pass --asset with one of {', '.join(self.assets)}.")


def _check_detectors(detectors: Any, place: str) -> None:
    if (
        not isinstance(detectors, list)
        or not detectors
        or len(set(map(str, detectors))) < len(detectors)
    ):
        raise SensorgraphError(f"{place}: list each one once, as in `detectors: [fusion, random]`.")


def check_asset(name: object) -> str:
    """Refuse a name that could not go into paths, commands and the registry."""
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}", name)
        or name.endswith((".", ".dvc"))
    ):
        raise SensorgraphError(
            f"{name!r} cannot name an asset. "
            "Use letters, digits, '-', '_' and '.', and quote a number."
        )
    return name


def merged(defaults: Any, overrides: Any) -> Any:
    if isinstance(defaults, dict) and isinstance(overrides, dict):
        return defaults | {
            name: merged(defaults.get(name), value) for name, value in overrides.items()
        }
    return defaults if overrides is None and isinstance(defaults, dict) else overrides


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Json:  # type: ignore[override]
        """Refuse a repeated key, which plain YAML would let replace the first without a word."""
        seen = set()
        for name, _ in node.value:
            if isinstance(name, yaml.ScalarNode):
                if name.value in seen:
                    raise SensorgraphError(
                        f"line {name.start_mark.line + 1}: the key {name.value!r} is there twice. "
                        "Merge them."
                    )
                seen.add(name.value)
        return super().construct_mapping(node, deep)  # type: ignore[return-value]
