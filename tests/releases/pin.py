"""Pin the installed release: its public surface, a model of each detector, and a workspace that has
lived a little.
"""

import argparse
import json
import shutil
import sqlite3
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

import sensorgraph
from sensorgraph.detectors.settings import PARAMETERS
from tests.releases.surface import documented, surface, user_manual
from tests.workspaces import Workspace, free_port, wait_for

OWN_STAGE = """
  # The shift report counts the alarms.
  count_alarms:
    cmd: grep -c true artifacts/plant/fusion/scores.csv > alarms.txt  # one number
    deps: [artifacts/plant/fusion/scores.csv]
    outs:
      - alarms.txt: {cache: false}
"""
# Pages are mostly Plotly's script, and any run writes them again. The rest names this machine's
# processes.
LEFT_OUT = {"reports", "report.html", "code", "tmp", "hooks", "server.log", "btime"}
SMALL = {
    "embedding": 4,
    "hidden": 4,
    "latent": 2,
    "width": 4,
    "head_width": 4,
    "trailing": 5,
    "epoch_windows": 512,
}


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
    return pl.DataFrame(
        {"timestamp": time, **{name: column.round(3) for name, column in columns.items()}}
    ), label


def of_every_kind(first_row, rows):
    """The pump with a counter, an angle, a state, a slow sensor and an offset, and a bypass that
    makes two modes.
    """
    minute, frame = np.arange(first_row, first_row + rows), pump(first_row, rows)[0]
    bypassed = pl.Series(minute // 45 % 2 == 1)
    return frame.with_columns(
        flow=pl.when(bypassed).then(93 - pl.col("flow")).otherwise("flow").round(3),
        pressure=pl.when(bypassed).then(3.1).otherwise("pressure"),
        oil=pl.when(bypassed).then(pl.col("speed") / 25).otherwise("oil").round(3),
        strokes=pl.col("speed").cum_sum().round(),
        shaft_angle=pl.Series(minute * 7 % 360),
        bypass=bypassed.replace_strict({True: "wide", False: "shut"}),
        density=pl.when(pl.Series(minute % 5 == 0)).then(pl.col("oil") / 50).round(4),
        barometer=(1e6 + pl.col("pressure")).round(3),
    )


def pin_models(folder):
    folder.mkdir()
    of_every_kind(3000, 60).write_csv(folder / "rows.csv")
    models = {}
    for name, schema in PARAMETERS.items():
        sizes = {key: size for key, size in SMALL.items() if key in schema.model_fields}
        models[name] = sensorgraph.fit(
            of_every_kind(0, 3000), name, parameters=sizes, train={"preset": "quick"}
        )
    assert models["fusion"].detector.modes
    models["borrowed"] = sensorgraph.fit(of_every_kind(2500, 500), like=models["fusion"])
    for name, model in models.items():
        model.save(folder / name)
    scores = {name: model.score(folder / "rows.csv")["score"] for name, model in models.items()}
    pl.DataFrame(scores).write_csv(folder / "scores.csv")


def live_a_little(outside):
    """Two champions, a stage and comments of the user's own, a deployment, a waiting message, and a
    verdict.
    """
    pump(0, 1500)[0].write_csv(outside.root / "history.csv")
    test, label = pump(1500, 600, [(150, 200), (400, 440)])
    test.with_columns(label=label).write_csv(outside.root / "test.csv")
    outside.cli(
        "init", "pump", "--train", "history.csv", "--test", "test.csv", "--detectors", "mahalanobis"
    )
    workspace = Workspace(outside.root / "pump")
    workspace.run(alone=True)

    params, pipeline = workspace.root / "params.yaml", workspace.root / "dvc.yaml"
    params.write_text(params.read_text().replace("[mahalanobis]", "[mahalanobis, fusion]"))
    commented = pipeline.read_text().replace(
        "\n  prepare:\n", "\n  # Ask the night shift first.\n  prepare:\n"
    )
    pipeline.write_text(commented + OWN_STAGE)
    workspace.run(alone=True)
    workspace.cli("promote", 2, "--reason", "Checked on line 2")
    workspace.call("dvc", "repro")

    (workspace.root / "data/incoming/plant").mkdir(parents=True)
    pump(2100, 200, [(100, 130)])[0].write_csv(workspace.root / "data/incoming/plant/monday.csv")
    workspace.env = {"SENSORGRAPH_WEBHOOK": f"http://127.0.0.1:{free_port()}"}
    schedule = [
        "schedule",
        "--cron",
        "0 2 1 1 *",
        "--score-cron",
        "* * * * *",
        "--port",
        free_port(),
    ]
    with workspace.started(
        "sensorgraph", *schedule, stderr=subprocess.PIPE, text=True
    ) as scheduler:
        wait_for(
            lambda: (
                "Finished in state" in (line := scheduler.stderr.readline()) and "Flow run" in line
            ),
            every=0,
        )
    with closing(sqlite3.connect(workspace.root / ".sensorgraph/prefect/prefect.db")) as database:
        database.execute("DELETE FROM log")  # its tracebacks name the installation
        database.commit()
        database.execute("VACUUM")
    newest = max(
        json.loads(workspace.cli("incidents", "--json")), key=lambda incident: incident["start"]
    )
    workspace.cli("mark", newest["id"], "fault", "--note", "A blocked strainer")
    workspace.commit()
    return workspace


def without_traces(member):
    if Path(member.name).name in LEFT_OUT:
        return None
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def pin_workspace(target, outside):
    workspace = live_a_little(outside)
    (target / "versions.json").write_text(workspace.cli("models", "--json"))
    (target / "incidents.json").write_text(workspace.cli("incidents", "--all", "--json"))
    for number in (1, 2):
        model, scores = f"models:/plant/{number}", target / f"version-{number}.csv"
        workspace.cli("score", "data/incoming/plant/monday.csv", "--model", model, "--out", scores)
    with tarfile.open(target / "workspace.tar.xz", "w:xz") as archive:
        archive.add(workspace.root, "workspace", filter=without_traces)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scratch",
        type=Path,
        help="a new folder. MLflow and Prefect store its path, so keep it plain",
    )
    scratch = parser.parse_args().scratch.resolve()
    target = Path(__file__).with_name(sensorgraph.__version__)
    if target.exists():
        parser.error(
            f"{sensorgraph.__version__} is pinned already, and a pin never changes. "
            "Raise the version first."
        )
    if scratch.exists():
        parser.error(f"{scratch} exists. Name a new folder; it is deleted afterwards.")
    (pinned := scratch / "pinned").mkdir(parents=True)
    (pinned / "surface.txt").write_text("\n".join(documented(surface(), user_manual())) + "\n")
    pin_models(pinned / "models")
    pin_workspace(pinned, Workspace(scratch))
    shutil.move(pinned, target)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
