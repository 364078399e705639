"""Train the asset's relation network, which all of its detectors share, and save its graph.

A killed training goes on where it was.
"""

import shutil

from sensorgraph.core.storage import digest, write_json
from sensorgraph.core.training.callbacks import Callbacks
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.core.types import Json
from sensorgraph.incidents.review import load_references
from sensorgraph.relations.fitting import Training
from sensorgraph.relations.priors import GraphSettings
from sensorgraph.stages.outputs import write_curve, write_graph
from sensorgraph.training_data.prepared_data import PreparedData
from sensorgraph.workspace.paths import AssetPaths


def run(paths: AssetPaths, settings: Json, callbacks: Callbacks = Callbacks()) -> None:
    prepared, *trial = (PreparedData.load(fit.prepared) for fit in paths.fits)
    references = load_references(paths, prepared.preparation.read.renamed)
    checkpoints = paths.private("checkpoints.relations")
    # It is named by all that the training depends on, so that no other takes it up.
    inputs = [paths.settings("relate"), *sorted(paths.prepared.glob("**/*.*"))]
    checkpoint = checkpoints / f"{digest(inputs)}.safetensors"
    training = Training(TrainSettings.parse(settings["train"]), callbacks, checkpoint)
    graph = GraphSettings.parse(settings["graph"])
    learned = prepared.learn_relations(graph, training, references, *trial)

    write_json(paths.fits[0].relations, learned.model.to_json())
    if learned.trial:
        write_json(paths.trial.relations, learned.trial.to_json())
    write_graph(paths.relations, learned.model.graph)
    write_curve(paths.relations, learned.curve)
    shutil.rmtree(checkpoints, ignore_errors=True)
