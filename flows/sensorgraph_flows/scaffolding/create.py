"""Make a workspace, or add assets to one."""

import copy
import json
import os
import shutil
import subprocess
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from string import Template

import yaml

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.names import natural_order
from sensorgraph.core.readings import match_sensors
from sensorgraph.core.storage import write_text
from sensorgraph.core.types import Json
from sensorgraph.detectors.settings import check_name
from sensorgraph.params import Params, check_asset
from sensorgraph.reading.datasets import DATASETS, Pair, open_dataset
from sensorgraph.reading.formats.files import NOT_DATA, find_files
from sensorgraph.reading.label_files import attach_labels
from sensorgraph.reading.later import read_beside
from sensorgraph.reading.read import read
from sensorgraph.reading.settings import ReadSettings
from sensorgraph.simulation.plant import PROCESSES, simulate
from sensorgraph.stages.configure import seed
from sensorgraph.workspace.git import ask_git, branch_of
from sensorgraph.workspace.identity import IDENTITY, ensure_identity
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.dvc_errors import quiet_dvc
from sensorgraph_flows.scaffolding import yaml_text
from sensorgraph_flows.scaffolding.quoting import quoted
from sensorgraph_flows.scaffolding.upgrade import (
    TEMPLATES,
    add_ignore_rules,
    pipeline_templates,
    with_own_names,
)

DETECTORS = ("fusion", "fusagnet", "mahalanobis", "random")
DVC_CONFIG = {"analytics": "false", "check_update": "false"}


@dataclass(frozen=True)
class NewAsset:
    name: str
    settings: Json
    write: Callable[[Path], None]  # fills its raw folder


def simulated_asset(name: str) -> NewAsset:
    return NewAsset(
        name,
        {"simulate": {"seed": 0}, "graph": {"processes": PROCESSES}},
        lambda raw: simulate().write(raw),
    )


def asset_without_data(name: str) -> NewAsset:
    return NewAsset(name, {}, lambda raw: (raw / "train").mkdir(parents=True))


def asset_from_files(
    name: str, train: Sequence[Path], test: Path | None, labels: Path | None, reading: Json
) -> NewAsset:
    """Describe an asset whose data is in files.

    The files are read once here, so that a bad one is refused before anything is made.
    """
    settings = ReadSettings.parse(reading, "--read")
    labelled = history = read(list(train), settings)
    if test:
        labelled = read_beside(history, test, settings)
        match_sensors(history.sensors, labelled)
    if labels:
        attach_labels(labelled, labels, settings)
    folders = {"train": train, "test": test, "test_labels" if test else "train_labels": labels}

    def write(raw: Path) -> None:
        for folder, source in folders.items():
            files = find_files(source) if source else []
            keep_order = history.time is None or folder.endswith("labels")
            for file, name in zip(files, _names_of_copies(files, keep_order)):
                (raw / folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, raw / folder / name)

    return NewAsset(name, {"read": reading} if reading else {}, write)


def _names_of_copies(files: list[Path], keep_order: bool) -> list[Path]:
    """Name the copies of some files. They keep their folders, which may name their sensors."""
    if not files:
        return []
    paths = [Path(os.path.abspath(file)) for file in files]  # noqa: PTH100
    root = os.path.commonpath([path.parent for path in paths])
    names = [
        Path(*(part.lstrip(".~") or "_" for part in path.relative_to(root).parts)) for path in paths
    ]
    names = [
        name.with_name(f"{name.name}.data") if name.suffix in NOT_DATA else name for name in names
    ]
    if len(set(names)) < len(names) or (keep_order and names != sorted(names, key=natural_order)):
        # a folder is read by name
        return [Path(f"{number:04}-{name.name}") for number, name in enumerate(names, 1)]
    return names


def assets_from_dataset(
    dataset: str, source: Path, only: Sequence[str], name: str | None
) -> list[NewAsset]:
    def write(load: Callable[[], Pair], raw: Path) -> None:
        for part, readings in zip(("train", "test"), load()):
            (raw / part).mkdir(parents=True)
            readings.to_frame().write_parquet(raw / part / f"{dataset}.parquet")

    entities = open_dataset(dataset, source, only)
    if name and len(entities) > 1:
        raise SensorgraphError(
            "--asset names one asset, but several entities were chosen. Add one --entity."
        )
    return [
        NewAsset(name or entity, DATASETS[dataset].settings, partial(write, load))
        for entity, load in entities.items()
    ]


def create(
    root: Path, assets: Sequence[NewAsset], detectors: Sequence[str] | None, preset: str | None
) -> Path | None:
    """Make a workspace, or add to one.

    Returns the git repository that a new one has become part of, if any.
    """
    root = root.resolve()
    if root.is_file() or not shutil.which("git"):
        raise SensorgraphError(f"{root}: a workspace needs a folder, and git on the PATH.")
    repository = _repository_for(root)
    usual_branch = ask_git(Path(root.anchor), "config", "init.defaultBranch") or "main"
    branch = (repository and branch_of(repository)) or usual_branch
    text = _params_text(root, assets, detectors, preset, branch)
    params = Params.parse(text, root / "params.yaml")
    all_paths = [AssetPaths(root, asset.name) for asset in assets]
    if taken := [paths.raw for paths in all_paths if paths.raw.exists()]:
        raise SensorgraphError(
            f"{taken[0]} exists already. Choose another --asset, or another folder."
        )
    is_new = not root.exists()
    try:
        for asset, paths in zip(assets, all_paths):
            asset.write(paths.raw)
            seed(paths, params.assets[asset.name])
    except BaseException:
        for made in [root] if is_new else [paths.raw for paths in all_paths]:
            shutil.rmtree(made, ignore_errors=True)
        raise
    write_text(root / "params.yaml", quoted(text))
    is_first = not (root / "dvc.yaml").exists()
    ensure_identity(root, is_new=is_first)
    with quiet_dvc():
        _track(root, all_paths, repository, branch)
    return repository if is_first else None


def _repository_for(root: Path) -> Path | None:
    """Find the git repository that a folder is in, or will be once it is made.

    One that ignores it does not count.
    """
    existing = next(folder for folder in (root, *root.parents) if folder.is_dir())
    top = ask_git(existing, "rev-parse", "--show-toplevel")
    is_ignored = ask_git(existing, "check-ignore", "--no-index", str(root / "params.yaml"))
    return Path(top) if top and (Path(top) == root or not is_ignored) else None


def _params_text(
    root: Path,
    assets: Sequence[NewAsset],
    detectors: Sequence[str] | None,
    preset: str | None,
    branch: str,
) -> str:
    file, names = root / "params.yaml", [check_asset(asset.name) for asset in assets]
    if file.exists() and (root / "dvc.yaml").exists():
        text = file.read_text(encoding="utf-8").rstrip() + "\n"
        if taken := set(names) & Params.load(file).assets.keys():
            raise SensorgraphError(
                f"{root} is a workspace already, with the asset {listed(taken)}. "
                "To add one, pass a new --asset."
            )
        own = ({"detectors": list(detectors)} if detectors else {}) | (
            {"train": {"preset": preset}} if preset else {}
        )
        # Copies, or YAML would write what assets share as anchors.
        return yaml_text.extend(
            text, ["assets"], {new.name: copy.deepcopy(own | new.settings) for new in assets}
        )
    if file.exists() or (root / "dvc.yaml").exists():
        raise SensorgraphError(
            f"{root} holds another project's params.yaml or dvc.yaml. Choose another folder."
        )
    template = Template((TEMPLATES / "params.yaml").read_text(encoding="utf-8"))
    listing = ", ".join(_as_yaml(check_name(name)) for name in detectors or DETECTORS)
    text = template.substitute(detectors=listing, preset=preset or "cpu", branch=_as_yaml(branch))
    blocks = (
        yaml.safe_dump({asset.name: asset.settings}, sort_keys=False, allow_unicode=True)
        for asset in assets
    )
    return text + textwrap.indent("".join(blocks), "  ")


def _as_yaml(name: str) -> str:
    return name if name.isidentifier() and yaml.safe_load(name) == name else json.dumps(name)


def _track(
    root: Path, all_paths: Sequence[AssetPaths], repository: Path | None, branch: str
) -> None:
    from dvc.repo import Repo

    def git(*arguments: str) -> int:
        return subprocess.run(["git", *arguments], cwd=root, capture_output=True).returncode

    if repository is None:
        git("init", "--quiet", "--initial-branch", branch)
    if not (root / ".dvc").exists():
        with (
            Repo.init(str(root), subdir=repository not in (None, root)) as repo,
            repo.config.edit() as config,
        ):
            config["core"].update(DVC_CONFIG)
    add_ignore_rules(root)
    with Repo(str(root)) as repo:
        repo.add([str(paths.raw) for paths in all_paths])
    if not (root / "dvc.yaml").exists():
        shutil.copyfile(pipeline_templates()[-1], root / "dvc.yaml")
    if not (root / "prefect.yaml").exists():
        write_text(
            root / "prefect.yaml", with_own_names((TEMPLATES / "prefect.yaml").read_text(), root)
        )
    if repository is None:  # in the user's own repository, committing is theirs to do
        ours = [
            ".dvc",
            ".dvcignore",
            ".gitignore",
            "dvc.yaml",
            "params.yaml",
            "prefect.yaml",
            IDENTITY,
            "data/review",
            "data/reference",
            "data/raw",
        ]
        git("add", "--", *ours)
        commit = ("commit", "--quiet", "--message", "Create the sensorgraph workspace")
        if git(*commit):
            git("-c", "user.name=sensorgraph", "-c", "user.email=sensorgraph@localhost", *commit)
