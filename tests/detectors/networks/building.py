"""Untrained networks, for tests that set their weights."""

import numpy as np
import torch

from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.settings import PARAMETERS, DetectorSettings, is_network
from sensorgraph.relations.priors import Priors

NETWORKS = [name for name in PARAMETERS if is_network(name)]
SENSORS = 6
FULL_PRECISION = torch.autocast("cpu", enabled=False)


def build(name, preset="quick", sensors=SENSORS, **parameters):
    settings = DetectorSettings.resolve(name, parameters, TrainSettings(preset=preset))
    detector = create_detector(settings, tuple("abcdef"[:sensors]))
    detector.priors = Priors(~np.eye(sensors, dtype=bool), list("111223"[:sensors]))
    torch.manual_seed(0)
    return detector, detector.build(torch.from_numpy(detector.priors.allowed))
