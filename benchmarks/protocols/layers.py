"""One training step at the papers' sizes with 38 sensors, against the plain layers in the same
run.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.harness.suite import Figures
from benchmarks.protocols.plain_layers import make_plain
from sensorgraph.core.training.devices import cpu_has_bfloat16
from sensorgraph.core.training.settings import TrainSettings
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.settings import DetectorSettings
from sensorgraph.relations.priors import Priors

SENSORS = 38
PROCESSES = 6
ROUNDS = 3
NAMES = ["gdn", "eh_gam_egan", "stgaan", "fusagnet", "gslad", "grelen"]


def training_step(
    name: str, plain: bool = False, bfloat16: bool = False, batch: int | None = None
) -> Callable[[], object]:
    settings = DetectorSettings.resolve(name, {}, TrainSettings(preset="paper"))
    detector = create_detector(settings, tuple(map(str, range(SENSORS))))
    detector.priors = Priors(
        ~np.eye(SENSORS, dtype=bool), [str(sensor % PROCESSES) for sensor in range(SENSORS)]
    )
    torch.manual_seed(0)
    network, p = detector.build(torch.from_numpy(detector.priors.allowed)), detector.parameters
    if plain:
        make_plain(network)
    windows, autocast = (
        torch.rand(batch or p.batch, SENSORS, p.span),
        torch.autocast("cpu", torch.bfloat16, bfloat16),
    )
    return partial(network.train_step, windows, network.optimisers(p.rate), autocast)


def median_seconds(steps: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The contenders take turns, so that a noisy machine slows all of them alike."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            step()
            end = time.perf_counter() + 0.3
            while (start := time.perf_counter()) < end:
                step()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def measure(name: str) -> Figures:
    steps = {"plain": training_step(name, plain=True), "ours": training_step(name)}
    if name in ("gslad", "grelen") and cpu_has_bfloat16():  # the others are not bound by products
        steps["bfloat16"] = training_step(name, bfloat16=True)
    seconds = median_seconds(steps, ROUNDS)
    milliseconds = {f"{contender} ms": 1000 * value for contender, value in seconds.items()}
    return milliseconds | {"speed-up": seconds["plain"] / seconds["ours"]}
