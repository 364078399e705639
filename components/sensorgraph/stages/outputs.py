"""Write the graph and the losses of a training, for the relation network and a detector alike."""

from pathlib import Path

from sensorgraph.core.storage import write_json, write_text
from sensorgraph.core.training.callbacks import Curve
from sensorgraph.relations.graph import Graph

CURVE_COLUMNS = ("epoch", "train_loss", "validation_loss")


def write_graph(folder: Path, graph: Graph) -> None:
    write_json(folder / "graph.json", graph.to_json())
    graph.write_graphml(folder / "graph.graphml")


def write_curve(folder: Path, curve: Curve) -> None:
    rows = [CURVE_COLUMNS, *([epoch[name] for name in CURVE_COLUMNS] for epoch in curve)]
    write_text(folder / "curve.csv", "".join(",".join(map(str, row)) + "\n" for row in rows))
