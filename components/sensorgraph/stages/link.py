"""Give the installed package and the user's detectors paths inside the workspace, so that DVC can
depend on them.
"""

from pathlib import Path

from sensorgraph.core.storage import atomic_write, write_text
from sensorgraph.detectors.plugins.names import listed_in
from sensorgraph.detectors.plugins.sources import source_files
from sensorgraph.detectors.settings import is_outside
from sensorgraph.workspace.paths import PRIVATE

PACKAGE = Path(__file__).resolve().parents[1]
ABOUT = "README"


def link(root: Path) -> None:
    _point(root / PRIVATE / "code", PACKAGE)
    folder, outside = root / PRIVATE / "detectors", filter(is_outside, listed_in(root))
    links = {
        folder / module: file
        for name in outside
        for module, file in source_files(name, root).items()
    }
    write_text(folder / ABOUT, "These point at the modules of the workspace's outside detectors.\n")
    for place, file in links.items():
        _point(place, file.resolve())
    for stale in set(folder.glob("[!.]*")) - {*links, folder / ABOUT}:
        stale.unlink(missing_ok=True)
    write_text(root / PRIVATE / "linked", "code points at the installed sensorgraph package.\n")


def _point(place: Path, target: Path) -> None:
    if place.resolve() != target:
        with atomic_write(place) as scratch:
            scratch.symlink_to(target)
