"""Pin the installed release: `python -m tests.releases.pin FOLDER`, where FOLDER is scratch space.

It writes the release's public surface, and a workspace that has lived a little, with what it answered.
MLflow and Prefect store FOLDER's path, so choose one that says nothing about your machine.
"""

import shutil
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

import sensorgraph
from tests.releases.surface import surface
from tests.workspaces import Workspace, free_port, wait_for

OWN_STAGE = """
  # The shift report counts the alarms.
  count_alarms:
    cmd: grep -c true artifacts/plant/fusion/scores.csv > alarms.txt  # one number
    deps: [artifacts/plant/fusion/scores.csv]
    outs:
      - alarms.txt: {cache: false}
"""
# Pages are mostly Plotly's script, and any run writes them again. The rest names this machine's processes.
LEFT_OUT = {"reports", "report.html", "code", "tmp", "hooks", "server.log", "btime"}


def pump(first_row, rows, faults=()):
    """A pump whose flow falls short by 4 in each period of `faults`."""
    minute = np.arange(first_row, first_row + rows)
    noise = np.random.default_rng(first_row).normal(size=(4, rows))
    speed = 1400 + 150 * np.sin(minute / 40) + 60 * np.sin(minute / 7) + noise[0]
    label = np.zeros(rows, int)
    for start, end in faults:
        label[start:end] = 1
    columns = {
        "speed": speed,
        "flow": speed / 30 - 4 * label + 0.2 * noise[1],
        "pressure": speed / 450 + 0.02 * noise[2],
        "oil": 55 + 3 * np.sin(minute / 90) + 0.1 * noise[3],
    }
    time = np.datetime64("2025-03-01", "ms") + minute * np.timedelta64(1, "m")
    return pl.DataFrame({"timestamp": time, **{name: column.round(3) for name, column in columns.items()}}), label


def live_a_little(outside):
    """Two champions, a stage and comments of the user's own, a deployment, and a message that was never taken."""
    pump(0, 1500)[0].write_csv(outside.root / "history.csv")
    test, label = pump(1500, 600, [(150, 200), (400, 440)])
    test.with_columns(label=label).write_csv(outside.root / "test.csv")
    outside.cli("init", "pump", "--train", "history.csv", "--test", "test.csv", "--detectors", "mahalanobis")
    workspace = Workspace(outside.root / "pump")
    workspace.run()

    params, pipeline = workspace.root / "params.yaml", workspace.root / "dvc.yaml"
    params.write_text(params.read_text().replace("[mahalanobis]", "[mahalanobis, fusion]"))
    commented = pipeline.read_text().replace("\n  prepare:\n", "\n  # Ask the night shift first.\n  prepare:\n")
    pipeline.write_text(commented + OWN_STAGE)
    workspace.run()
    workspace.cli("promote", 2, "--reason", "Checked on line 2")
    workspace.call("dvc", "repro")

    (workspace.root / "data/incoming/plant").mkdir(parents=True)
    pump(2100, 200, [(100, 130)])[0].write_csv(workspace.root / "data/incoming/plant/monday.csv")
    workspace.env = {"SENSORGRAPH_WEBHOOK": f"http://127.0.0.1:{free_port()}"}
    schedule = ["schedule", "--cron", "0 2 1 1 *", "--score-cron", "* * * * *", "--port", free_port()]
    with workspace.started("sensorgraph", *schedule, stderr=subprocess.PIPE, text=True) as scheduler:
        wait_for(lambda: "Finished in state" in (line := scheduler.stderr.readline()) and "Flow run" in line, every=0)
    with closing(sqlite3.connect(workspace.root / ".sensorgraph/prefect/prefect.db")) as database:
        database.execute("DELETE FROM log")  # its tracebacks name the installation
        database.commit()
        database.execute("VACUUM")
    workspace.commit()
    return workspace


def without_traces(member):
    if Path(member.name).name in LEFT_OUT:
        return None
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def main():
    target, outside = Path(__file__).with_name(sensorgraph.__version__), Workspace(Path(sys.argv[1]).resolve())
    outside.root.mkdir(parents=True)
    target.mkdir(exist_ok=True)
    (target / "surface.txt").write_text("\n".join(surface()) + "\n")

    workspace = live_a_little(outside)
    (target / "versions.json").write_text(workspace.cli("models", "--json"))
    for number in (1, 2):
        model, scores = f"models:/plant/{number}", target / f"version-{number}.csv"
        workspace.cli("score", "data/incoming/plant/monday.csv", "--model", model, "--out", scores)
    with tarfile.open(target / "workspace.tar.xz", "w:xz") as archive:
        archive.add(workspace.root, "workspace", filter=without_traces)
    shutil.rmtree(outside.root)


if __name__ == "__main__":
    main()
