"""Whole runs through the command line: killed in each stage, and sixty in a row."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

from sensorgraph.simulation.plant import DAY, simulate
from sensorgraph.simulation.settings import SimulationSettings
from sensorgraph.workspace.paths import ASSET_STAGES, DETECTOR_STAGES
from tests.workspaces import Workspace, wait_for


def timed_run(workspace: Workspace, *options: str) -> float:
    start = time.perf_counter()
    workspace.run(*options, alone=True)
    return time.perf_counter() - start


def kills(here: Workspace) -> None:
    here.cli("init", "first", "--detectors", "gdn", "--preset", "quick")
    first = Workspace(here.root / "first")
    first.run(alone=True)
    (first.root / "data/raw/plant/train/simulated.csv").write_text(
        simulate().history.to_frame()[:9000].write_csv()
    )
    unharmed = first.copy(here.root / "unharmed")
    stages = [step.split()[0] for step in unharmed.run(alone=True)]
    assert stages == [*ASSET_STAGES, *DETECTOR_STAGES, "promote"]
    for done, stage in enumerate(stages):
        workspace = first.copy(here.root / stage)
        with workspace.started("sensorgraph", "run", stderr=subprocess.PIPE, text=True) as run:
            for _ in range(done):
                run.stderr.readline()
            if stage == "ingest":  # it starts by clearing its output
                wait_for(
                    lambda root=workspace.root: (
                        not (root / "data/ingested/plant/reading.json").exists()
                    ),
                    every=0.001,
                )
            else:
                time.sleep(0.1)
            run.kill()
        workspace.cli("score", "data/raw/plant/test/simulated.csv", "--out", "scores.csv")
        steps = workspace.run(alone=True)
        clean = "up to date" in workspace.call("dvc", "status")
        same = (
            workspace.outputs() == unharmed.outputs()
            and len(workspace.registry.versions("plant")) == 2
        )
        print(
            f"Killed in {stage}: redid {len(steps)} steps; DVC clean: {clean}; same result: {same}",
            flush=True,
        )


def megabytes(folder: Path) -> float:
    """Hard links count once."""
    sizes = {found.st_ino: found.st_size for found in map(Path.lstat, folder.rglob("*"))}
    return sum(sizes.values()) / 1e6


def sixty(here: Workspace) -> None:
    """Sixty retrainings, each after a new shift's rows, and none of them committed."""
    rows = simulate(SimulationSettings(history_days=34, test_days=1)).history.to_frame()
    rows[: 14 * DAY].write_csv(here.root / "history.csv")
    here.cli("init", "site", "--train", "history.csv", "--detectors", "fusion,mahalanobis")
    workspace = Workspace(here.root / "site")
    workspace.set(prepare={"look_back": "14d"})
    workspace.call("dvc", "remote", "add", "--default", "store", here.root / "store")
    workspace.run(alone=True)
    workspace.commit()
    parts = ("data/raw", ".dvc/cache", "mlartifacts", ".sensorgraph")
    print(f"| run | seconds | MB in all | {' | '.join(parts)} |")
    for run, shift in enumerate(rows[14 * DAY :].iter_slices(DAY // 3), 1):
        shift.write_csv(workspace.root / f"data/raw/plant/train/shift-{run:02}.csv")
        seconds, sizes = (
            timed_run(workspace),
            [megabytes(workspace.root / part) for part in (".", *parts)],
        )
        print(
            f"| {run} | {seconds:.0f} | {' | '.join(f'{size:.0f}' for size in sizes)} |", flush=True
        )
    workspace.call("dvc", "gc", "--workspace", "--force")
    workspace.call("dvc", "push")
    champion = workspace.registry.aliased("plant", "champion")
    for version in (champion, workspace.registry.version("plant", int(champion.tags["replaced"]))):
        same = workspace.rebuild(version, here.root / f"clone{version.number}") == version.digest
        print(f"{version} is rebuilt from the remote to the same bytes: {same}", flush=True)


def main() -> None:
    cases = {case.__name__: case for case in (kills, sixty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cases[arguments.case](Workspace(folder))


if __name__ == "__main__":
    main()
