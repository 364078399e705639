"""What `sensorgraph tune` gains on real data.

It sees no label, and the labelled test data judges its choice.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.sets import entities_of

COMMAND = [sys.executable, "-c", "from sensorgraph_flows.cli import main; main()"]
SETS = ("batadal", "smd")  # the first entity of each


def tuned(data: Path, name: str, detector: str, trials: int) -> tuple[str, dict]:
    entity, load = next(iter(entities_of(name, data).items()))
    with tempfile.TemporaryDirectory() as scratch:
        for part, rows in zip(("history", "test"), load()):
            rows.to_frame().write_parquet(Path(scratch, f"{part}.parquet"))
        files = ["--train", "history.parquet", "--test", "test.parquet"]
        subprocess.run(
            [*COMMAND, "init", "workspace", *files], cwd=scratch, check=True, capture_output=True
        )
        tune = [*COMMAND, "tune", detector, "--trials", str(trials), "--json"]
        return entity, json.loads(subprocess.check_output(tune, cwd=Path(scratch, "workspace")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--detector", default="gdn")
    parser.add_argument("--trials", type=int, default=20)
    arguments = parser.parse_args()
    print("| set | AUC-PR as it is | tuned | parameters |")
    for name in SETS:
        entity, result = tuned(arguments.data, name, arguments.detector, arguments.trials)
        cells = [
            f"{own['mean']:.3f} ± {own['deviation'] or 0:.3f}"
            for own in result["reported"].values()
        ]
        print(
            f"| {name} {entity} | {cells[0]} | {cells[-1]} | {result['parameters']} |", flush=True
        )


if __name__ == "__main__":
    main()
