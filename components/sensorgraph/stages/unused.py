"""Stand in for the stages of a detector that an asset does not use.

DVC pairs every asset with every detector, and wants each stage's outputs to exist.
"""

from sensorgraph.core.storage import read_json, write_text
from sensorgraph.workspace.paths import AssetPaths

UNUSED = "unused"  # a key in such a stage's settings
OUTPUTS = {
    "train": ["trained/unused.json", "graph.json", "graph.graphml", "curve.csv"],
    "score": ["errors.safetensors"],
    "calibrate": ["model/unused.json", "trial/unused.json"],
    "evaluate": [
        "scores.csv",
        "events.json",
        "selection.json",
        "metrics.json",
        "timeline.csv",
        "precision_recall.csv",
    ],
    "register": ["registration.json"],
}


def is_unused(stage: str, paths: AssetPaths) -> bool:
    return UNUSED in read_json(paths.settings(stage))


def write_empty_outputs(stage: str, paths: AssetPaths) -> None:
    for name in OUTPUTS[stage]:
        write_text(paths.artifacts / name, "{}\n" if name.endswith(".json") else "")
