"""Pin the raw data of each protected version in data/versions/<asset>/, as a DVC output of its own.

So plain `dvc push` sends it and `dvc gc` spares it, though the run was never committed.
"""

import os
import shutil
from collections.abc import Collection

import yaml

from sensorgraph.core.storage import write_text
from sensorgraph.workspace.paths import AssetPaths
from sensorgraph_flows.retention.cache import DvcCache


def pin(cache: DvcCache, paths: AssetPaths, wanted: Collection[str]) -> None:
    """Pin just these hashes of the raw folder. One that has left the cache cannot be pinned."""
    names = {name.removesuffix(".dir"): name for name in wanted}
    for pointer in paths.versions.glob("*.dvc"):
        if pointer.stem not in names:
            shutil.rmtree(pointer.with_suffix(""), ignore_errors=True)
            pointer.unlink()
    for stem, name in names.items():
        pointer, files = paths.versions / f"{stem}.dvc", cache.listing(name)
        if (
            not pointer.exists()
            and files
            and all(cache.path(md5).is_file() for md5 in files.values())
        ):
            _link(cache, paths, stem, files)
            out = {
                "md5": name,
                "size": cache.size(files.values()),
                "nfiles": len(files),
                "hash": "md5",
                "path": stem,
            }
            write_text(pointer, yaml.safe_dump({"outs": [out]}, sort_keys=False))


def _link(cache: DvcCache, paths: AssetPaths, folder: str, files: dict[str, str]) -> None:
    """Link a pinned folder's files.

    DVC wants its outputs present. Hard links to its read-only cache take no room.
    """
    shutil.rmtree(paths.versions / folder, ignore_errors=True)
    for name, md5 in files.items():
        target = paths.versions / folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(cache.path(md5), target)
        except OSError:
            shutil.copyfile(cache.path(md5), target)
