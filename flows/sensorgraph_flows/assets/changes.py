"""Rename an asset, or remove it, with all that the workspace knows of it.

params.yaml changes last, and each step before can be taken twice. So a change that was cut off is
finished by giving the command again.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import yaml

from sensorgraph.core.errors import SensorgraphError, listed
from sensorgraph.core.storage import read_json, write_json, write_text
from sensorgraph.history.journal import Journal
from sensorgraph.history.row_store import RowStore, history_lock
from sensorgraph.incidents.answers import open_ledger
from sensorgraph.incidents.review import editing
from sensorgraph.params import Params, check_asset
from sensorgraph.registry import renaming
from sensorgraph.registry.store import Registry
from sensorgraph.workspace.health import MONITOR, RETRAINING, SCORING
from sensorgraph.workspace.locks import run_lock
from sensorgraph.workspace.paths import WHOLE_WORKSPACE, AssetPaths
from sensorgraph.workspace.production import why_held_back
from sensorgraph_flows.assets import files
from sensorgraph_flows.scaffolding import yaml_text
from sensorgraph_flows.scaffolding.quoting import quoted

RETIRED = "data/retired"


def rename(root: Path, asset: str, name: str) -> None:
    params = Params.load(root / "params.yaml")
    old, new = AssetPaths(root, params.only_asset(asset)), AssetPaths(root, check_asset(name))
    if name in params.assets or (new.raw.exists() and old.raw.exists()):
        raise SensorgraphError(
            f"there is an asset {name} already, or a folder {new.raw}. Choose another name."
        )
    text = yaml_text.rename(_params_text(root), ["assets"], asset, name)
    for follower in _like(params, asset):
        text = yaml_text.replace(text, ["assets", follower, "like"], name)
    registry = Registry(root)
    with _changing(root, params, quoted(text), f"rename {asset} {name}"):
        renaming.check_name_is_free(registry, asset, name)
        renaming.rename(registry, asset, name)
        Journal(root).rename(asset, name)
        open_ledger(root, [asset]).rename_asset(asset, name)
        # so that the next run writes its report again
        old.private("decision.json").unlink(missing_ok=True)
        for source, target in zip(
            *([*files.sources_of(paths), *files.results_of(paths)] for paths in (old, new))
        ):
            files.move(source, target)
        with editing(new) as review:
            review.take_from_ledger(open_ledger(root, []), name)
        files.rename_pointer(old, new)
        files.rename_in_lock(old, new)


def remove(root: Path, asset: str) -> tuple[Path, str]:
    """Retire an asset. Returns the folder that keeps its rows and incidents, and the name that
    keeps its versions.
    """
    params = Params.load(root / "params.yaml")
    paths = AssetPaths(root, params.only_asset(asset))
    if len(params.assets) == 1:
        raise SensorgraphError(f"{asset} is the workspace's only asset. Add another first.")
    if followers := _like(params, asset):
        raise SensorgraphError(
            f"{listed(followers)} is `like` {asset}. Change that in params.yaml first."
        )
    text = yaml_text.remove(_params_text(root), ["assets"], asset)
    with _changing(root, params, text, f"remove {asset}") as began:
        name = f"{asset}.retired-{began}"
        folder, journal = root / RETIRED / name, Journal(root)
        write_text(folder.with_name(".gitignore"), "*\n")
        renaming.retire(Registry(root), asset, name)
        RowStore(paths, params.assets[asset].read, journal).flush()
        ledger = open_ledger(root, [asset])
        if not (record := folder / "asset.json").exists():
            settings = yaml.safe_load(quoted(_params_text(root)))["assets"][asset]
            incidents = [
                one.to_record() | {"verdicts": [verdict.to_json() for verdict in one.verdicts]}
                for one in ledger.incidents(asset)
            ]
            windows = list(map(vars, ledger.windows(asset)))
            write_json(
                record, {"settings": settings, "incidents": incidents, "maintenance": windows}
            )
        for source in files.sources_of(paths):
            files.move(source, folder / source.relative_to(root))
        journal.rename(asset, name)
        ledger.delete_asset(asset)
        for result in files.results_of(paths):
            files.delete(result)
        files.rename_pointer(paths, None)
        files.rename_in_lock(paths, None)
    return folder, name


def _params_text(root: Path) -> str:
    return (root / "params.yaml").read_text(encoding="utf-8").rstrip("\n") + "\n"


def _like(params: Params, asset: str) -> list[str]:
    return [name for name, settings in params.assets.items() if settings.like == asset]


@contextmanager
def _changing(root: Path, params: Params, text: str, command: str) -> Iterator[str]:
    """Hold every lock, and write this text as params.yaml after the block.

    Yields when the change first began.
    """
    if reason := why_held_back(root, params.branch):
        raise SensorgraphError(
            f"this changes the registry and the ledger, and {reason}. Check out that branch."
        )
    Params.parse(text, root / "params.yaml")
    note = AssetPaths(root, WHOLE_WORKSPACE).private("asset change.json")
    with ExitStack() as locks:
        for kind in (RETRAINING, SCORING, MONITOR):
            locks.enter_context(run_lock(root, kind))
        locks.enter_context(history_lock(root))
        if not (note.exists() and read_json(note)["command"] == command):
            write_json(note, {"command": command, "began": time.strftime("%Y%m%d-%H%M%S")})
        yield read_json(note)["began"]
        write_text(root / "params.yaml", text)
        note.unlink()
