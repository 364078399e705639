"""Bring a workspace's dvc.yaml and prefect.yaml up to this release, keeping what its user wrote.

templates/dvc-N.yaml is format N. A released one never changes: a change to the pipeline is a new
file, which gives its number under `stages.configure.meta.format`. A file without that is format 1.
"""

import difflib
import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import yaml

from sensorgraph.core.errors import SensorgraphError
from sensorgraph.core.storage import check_format, write_text
from sensorgraph.detectors.plugins.names import listed_in
from sensorgraph.workspace.identity import IDENTITY, ensure_identity, identity_of
from sensorgraph_flows.scaffolding.merge import Conflict, merge

log = logging.getLogger("sensorgraph")

TEMPLATES = Path(__file__).with_name("templates")
# As the first release wrote them in prefect.yaml.
SHARED_NAME = re.compile(r"(?<=- name: )(nightly|incoming)(?=[ \t]*(#.*)?$)", re.MULTILINE)
LIMIT = re.compile(r"^ +concurrency_limit: 1\n", re.MULTILINE)
OWN = "  # sensorgraph keeps this list, from params.yaml"
PAIRED = re.compile(rf"^( +detector: )(\${{detectors}}|\[.*\]{OWN})$", re.MULTILINE)


def pipeline_templates() -> list[Path]:
    """List the templates of dvc.yaml, oldest first."""
    return sorted(
        TEMPLATES.glob("dvc-*.yaml"), key=lambda file: int(file.stem.removeprefix("dvc-"))
    )


@dataclass(frozen=True)
class Upgrade:
    root: Path
    changes: dict[str, tuple[str, str]]  # for each file that changes, its text before and after

    @classmethod
    def plan(cls, root: Path) -> "Upgrade":
        changes = {"dvc.yaml": _pipeline(root / "dvc.yaml")}
        # A workspace with an identity has had its deployments named, or has chosen not to.
        if (deployments := root / "prefect.yaml").exists() and not (root / IDENTITY).exists():
            before = deployments.read_text(encoding="utf-8")
            changes["prefect.yaml"] = before, with_own_names(LIMIT.sub("", before), root)
        return cls(root, {name: texts for name, texts in changes.items() if texts[0] != texts[1]})

    @property
    def diff(self) -> str:
        diffs = (
            difflib.unified_diff(
                before.splitlines(True), after.splitlines(True), name, f"{name} (upgraded)"
            )
            for name, (before, after) in self.changes.items()
        )
        return "".join(line for diff in diffs for line in diff)

    def apply(self) -> None:
        if self.changes:
            add_ignore_rules(self.root)
            for name, (_, after) in self.changes.items():
                write_text(self.root / name, after)
            ensure_identity(self.root)


def _pipeline(file: Path) -> tuple[str, str]:
    before = text = file.read_text(encoding="utf-8")
    templates = [template.read_text(encoding="utf-8") for template in pipeline_templates()]
    version = format_of(file)
    check_format(version, file, len(templates))
    try:
        for old, new in zip(templates[version - 1 :], templates[version:]):
            text = merge(text, old, new)
    except Conflict as conflict:
        raise Conflict(
            f"{file} cannot be upgraded: {conflict} Then run `sensorgraph upgrade`."
        ) from None
    return before, _with_all_detectors(text, file.parent)


def _with_all_detectors(pipeline: str, root: Path) -> str:
    """List the detectors in dvc.yaml itself while an asset has one that the workspace lacks.

    DVC cannot join lists.
    """
    listed, usual = listed_in(root), listed_in(root, with_assets=False)
    return PAIRED.sub(
        lambda line: line[1] + ("${detectors}" if listed == usual else json.dumps(listed) + OWN),
        pipeline,
    )


def check_pipeline(root: Path) -> None:
    """Refuse a dvc.yaml that needs an upgrade. It is too late to make one, as DVC has read it."""
    file = root / "dvc.yaml"
    if format_of(file) < len(pipeline_templates()):
        cause = "dvc.yaml is from an earlier release"
    elif _with_all_detectors(text := file.read_text(encoding="utf-8"), root) != text:
        cause = "the assets' `detectors` have changed"
    else:
        return
    raise SensorgraphError(f"{cause}. Run `sensorgraph upgrade`, and then this again.")


def with_own_names(deployments: str, root: Path) -> str:
    """Add the workspace's id to the deployments' names.

    Deployments of the same name replace each other, whichever workspace they are for.
    """
    return SHARED_NAME.sub(rf"\g<0>-{identity_of(root)}", deployments)


def upgrade_before_run(root: Path) -> None:
    """Upgrade the workspace, so that a schedule outlives an upgrade of the package."""
    upgrade = Upgrade.plan(root)
    if upgrade.changes:
        upgrade.apply()
        log.warning(
            "%s upgraded to this release. Commit the workspace.", " and ".join(upgrade.changes)
        )


def format_of(file: Path) -> int:
    try:
        meta = yaml.safe_load(file.read_bytes())["stages"]["configure"].get("meta")
    except yaml.YAMLError as error:
        raise SensorgraphError(
            f"{file}: it is not valid YAML: {' '.join(str(error).split())}"
        ) from None
    except (KeyError, TypeError, AttributeError):
        raise SensorgraphError(
            f"{file}: it has lost the stage `configure`. Restore it from git."
        ) from None
    version = meta.get("format", 1) if isinstance(meta, dict) else 1
    if not isinstance(version, int) or version < 1:
        raise SensorgraphError(
            f"{file}: `stages.configure.meta.format` is {version!r}. Restore it from git."
        )
    return version


def add_ignore_rules(root: Path) -> None:
    for name in ("gitignore", "dvcignore"):
        file = root / f".{name}"
        lines = file.read_text(encoding="utf-8").splitlines() if file.exists() else []
        lines += [line for line in (TEMPLATES / name).read_text().splitlines() if line not in lines]
        write_text(file, "\n".join(lines) + "\n")
