"""Where things are in a workspace. dvc.yaml names the same paths."""

from dataclasses import dataclass
from pathlib import Path

from sensorgraph.core.errors import SensorgraphError

PRIVATE = ".sensorgraph"
WHOLE_WORKSPACE = "_workspace"  # in the place of an asset, none of which can have this name
# The stages that run once for each asset, and once for each of its detectors.
ASSET_STAGES = ("ingest", "validate", "prepare", "relate")
DETECTOR_STAGES = ("train", "score", "calibrate", "evaluate", "register")
TRAINING_STAGES = ("relate", "train")


def find_root(start: Path | None = None) -> Path | None:
    start = (start or Path.cwd()).resolve()
    return next(
        (
            f
            for f in [start, *start.parents]
            if (f / "params.yaml").is_file() and (f / "dvc.yaml").is_file()
        ),
        None,
    )


def require_root(start: Path | None = None) -> Path:
    if root := find_root(start):
        return root
    raise SensorgraphError(
        f"{start or Path.cwd()}: this is not a workspace. "
        "Change into one, or make one with `sensorgraph init DIR`."
    )


@dataclass(frozen=True)
class Fit:
    """The folders of one model on its way through the stages."""

    prepared: Path
    relations: Path  # a file
    trained: Path
    model: Path
    prefix: str  # of its arrays in errors.safetensors


@dataclass(frozen=True)
class AssetPaths:
    """The files of one asset, and of one of its detectors."""

    root: Path
    asset: str
    detector: str = ""

    @property
    def raw(self) -> Path:
        return self.root / "data/raw" / self.asset

    @property
    def collected(self) -> Path:
        """The part of the history that came from a source, from incoming files, or over HTTP."""
        return self.raw / "train/collected"

    @property
    def raw_pointer(self) -> Path:
        return self.root / "data/raw" / f"{self.asset}.dvc"

    @property
    def versions(self) -> Path:
        """The raw data of the versions that must stay rebuildable."""
        return self.root / "data/versions" / self.asset

    @property
    def ingested(self) -> Path:
        return self.root / "data/ingested" / self.asset

    @property
    def suite(self) -> Path:
        return self.root / "expectations" / f"{self.asset}.json"

    @property
    def validation(self) -> Path:
        return self.root / "data/validated" / f"{self.asset}.json"

    @property
    def review(self) -> Path:
        return self.root / "data/review" / f"{self.asset}.json"

    @property
    def references(self) -> Path:
        return self.root / "data/reference" / f"{self.asset}.json"

    @property
    def prepared(self) -> Path:
        return self.root / "data/prepared" / self.asset

    @property
    def relations(self) -> Path:
        return self.root / "data/relations" / self.asset

    @property
    def artifacts(self) -> Path:
        return self.root / "artifacts" / self.asset / self.detector

    @property
    def fits(self) -> list["Fit"]:
        """The model that ships and, where part of the history is held out, the trial that is judged
        in its place.
        """
        shipped = Fit(
            self.prepared,
            self.relations / "network.json",
            self.artifacts / "trained",
            self.artifacts / "model",
            "",
        )
        return [shipped, self.trial] if (self.prepared / "holdout.parquet").exists() else [shipped]

    @property
    def trial(self) -> "Fit":
        return Fit(
            self.prepared / "trial",
            self.relations / "trial.json",
            self.artifacts / "trained/trial",
            self.artifacts / "trial",
            "trial.",
        )

    @property
    def reports(self) -> Path:
        return self.root / "reports" / self.asset

    @property
    def report(self) -> Path:
        return self.reports / "report.html"

    @property
    def incoming(self) -> Path:
        return self.root / "data/incoming" / self.asset

    @property
    def scored(self) -> Path:
        return self.root / "data/scored" / self.asset

    def cached(self, md5: str) -> Path:
        """Return where DVC's own cache keeps a file, if it has it."""
        return self.root / ".dvc/cache/files/md5" / md5[:2] / md5[2:]

    def settings(self, stage: str) -> Path:
        return self.root / PRIVATE / "settings" / self.asset / self.detector / f"{stage}.json"

    def private(self, name: str) -> Path:
        """Return the path of some state that belongs to this machine, outside DVC."""
        return self.root / PRIVATE / "state" / self.asset / self.detector / name
