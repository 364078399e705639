"""Give the installed package a path inside the workspace, so that DVC can depend on the code wherever it is."""

from pathlib import Path

from sensorgraph.core.storage import atomic_write, write_text
from sensorgraph.workspace.paths import PRIVATE

PACKAGE = Path(__file__).resolve().parents[1]


def link(root: Path) -> None:
    code = root / PRIVATE / "code"
    if code.resolve() != PACKAGE:
        with atomic_write(code) as scratch:
            scratch.symlink_to(PACKAGE, target_is_directory=True)
    write_text(root / PRIVATE / "linked", "code points at the installed sensorgraph package.\n")
