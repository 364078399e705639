"""One training step at the papers' sizes with 38 sensors, against the plain layers in the same
run.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.plain import make_plain
from sensorgraph.detectors.catalogue import create_detector
from sensorgraph.detectors.networks.devices import cpu_has_bfloat16
from sensorgraph.detectors.priors import Priors
from sensorgraph.detectors.settings import DetectorSettings, TrainSettings

SENSORS, PROCESSES = 38, 6
NAMES = ["gdn", "eh_gam_egan", "stgaan", "fusagnet", "gslad", "grelen"]


def training_step(name: str, plain: bool = False, bfloat16: bool = False) -> Callable[[], object]:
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
        torch.rand(p.batch, SENSORS, p.span),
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


def flops(name: str) -> float:
    """What the diffusion GRU's equations need, forward and backward.

    Work that is done twice counts once.
    """
    p = DetectorSettings.resolve(name, {}, TrainSettings(preset="paper")).parameters
    # The first step starts from a zero state, and needs no product with it.
    steps = p["window"] if name == "gslad" else (p["window"] - 2) * (len(p["prior"]) - 1)
    rows, hidden, hops = p["batch"] * SENSORS, p["hidden"], 2 * p["degree"]
    gates, diffusion = (
        2 * rows * (hops + 1) * hidden * 3 * hidden,
        2 * 2 * rows * hops * SENSORS * hidden,
    )
    return 3.0 * steps * (gates + diffusion)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    square = torch.rand(2048, 2048)
    print(f"{torch.get_num_threads()} threads")
    print(
        "| detector | plain, ms | fast, ms | speed-up | share of matmul rate | bfloat16, ms | "
        "speed-up |"
    )
    for name in arguments.names:
        steps = {"plain": training_step(name, plain=True), "fast": training_step(name)}
        recurrent = name in ("gslad", "grelen")
        if recurrent:
            steps["matmul"] = partial(torch.mm, square, square)
        if recurrent and cpu_has_bfloat16():
            steps["bfloat16"] = training_step(name, bfloat16=True)
        t = median_seconds(steps, arguments.rounds)
        cells = [
            name,
            f"{t['plain'] * 1e3:.0f}",
            f"{t['fast'] * 1e3:.1f}",
            f"{t['plain'] / t['fast']:.1f}x",
        ]
        if recurrent:
            rate, peak = flops(name) / t["fast"], 2 * 2048**3 / t["matmul"]
            cells.append(f"{rate / peak:.0%} of {peak / 1e9:.0f} GFLOP/s")
        if "bfloat16" in t:
            cells += [f"{t['bfloat16'] * 1e3:.0f}", f"{t['plain'] / t['bfloat16']:.1f}x"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
