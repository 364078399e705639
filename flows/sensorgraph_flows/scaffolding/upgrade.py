"""Bring a workspace's copy of dvc.yaml up to this release, keeping what its user wrote.

templates/dvc-N.yaml is format N. A released one never changes: a change to the pipeline is a new file, which
gives its number under `stages.configure.meta.format`. A file without that is format 1.
"""

import difflib
import logging
from dataclasses import dataclass
from pathlib import Path

import yaml

from sensorgraph.errors import SensorgraphError
from sensorgraph.workspace.storage import check_format, write_text
from sensorgraph_flows.scaffolding.merge import Conflict, merge

log = logging.getLogger("sensorgraph")

TEMPLATES = Path(__file__).with_name("templates")


def pipeline_templates() -> list[Path]:
    """Oldest first."""
    return sorted(TEMPLATES.glob("dvc-*.yaml"), key=lambda file: int(file.stem.removeprefix("dvc-")))


@dataclass(frozen=True)
class Upgrade:
    root: Path
    before: str
    after: str

    @classmethod
    def plan(cls, root: Path) -> "Upgrade":
        file = root / "dvc.yaml"
        before = text = file.read_text(encoding="utf-8")
        templates = [template.read_text(encoding="utf-8") for template in pipeline_templates()]
        version = format_of(file)
        check_format(version, file, len(templates))
        try:
            for old, new in zip(templates[version - 1 :], templates[version:]):
                text = merge(text, old, new)
        except Conflict as conflict:
            raise Conflict(f"{file} cannot be upgraded: {conflict} Then run `sensorgraph upgrade`.") from None
        return cls(root, before, text)

    @property
    def diff(self) -> str:
        before, after = (text.splitlines(keepends=True) for text in (self.before, self.after))
        return "".join(difflib.unified_diff(before, after, "dvc.yaml", "dvc.yaml (upgraded)"))

    def apply(self) -> None:
        if self.after != self.before:
            add_ignore_rules(self.root)
            write_text(self.root / "dvc.yaml", self.after)


def upgrade_before_run(root: Path) -> None:
    """A schedule must outlive an upgrade of the package, so a conflict only warns, and the old pipeline runs."""
    try:
        upgrade = Upgrade.plan(root)
    except Conflict as conflict:
        log.warning("%s", conflict)
        return
    if upgrade.diff:
        upgrade.apply()
        log.warning("dvc.yaml was upgraded to this release's pipeline. Commit it with dvc.lock.")


def format_of(file: Path) -> int:
    try:
        meta = yaml.safe_load(file.read_bytes())["stages"]["configure"].get("meta")
    except yaml.YAMLError as error:
        raise SensorgraphError(f"{file}: it is not valid YAML: {' '.join(str(error).split())}") from None
    except (KeyError, TypeError, AttributeError):
        raise SensorgraphError(f"{file}: it has lost the stage `configure`. Restore it from git.") from None
    version = meta.get("format", 1) if isinstance(meta, dict) else 1
    if not isinstance(version, int) or version < 1:
        raise SensorgraphError(f"{file}: `stages.configure.meta.format` is {version!r}. Restore it from git.")
    return version


def add_ignore_rules(root: Path) -> None:
    for name in ("gitignore", "dvcignore"):
        file = root / f".{name}"
        lines = file.read_text(encoding="utf-8").splitlines() if file.exists() else []
        lines += [line for line in (TEMPLATES / name).read_text().splitlines() if line not in lines]
        write_text(file, "\n".join(lines) + "\n")
