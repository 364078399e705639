"""The simulated plant's optional radio network: RPL routes as in Fan et al. (2024), section 3.1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensorgraph.core.types import Array

ROOT = -1
MAX_DELAY = 3.0  # rows; D^max
MIN_DELIVERY = np.log(0.8)  # X^min


@dataclass(frozen=True)
class Routes:
    parent: Array  # [sensors] the next hop, or ROOT
    delay: Array  # [sensors] rows, along the whole route
    loss: Array  # [sensors] the chance that a reading never arrives


def choose_routes(positions: Array, energy: Array, clusters: Sequence[str]) -> Routes:
    """Choose each sensor's route.

    Each cluster reaches the root, at the origin, through its master.
    """
    places = np.vstack([positions, np.zeros(2)])  # so that ROOT indexes the root
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    link_loss = (0.002 + 0.03 * distance**2).clip(max=0.9)
    transmissions = 1 / (1 - link_loss)  # ETX
    link_delay, link_delivery = 0.25 * transmissions, np.log1p(-link_loss)
    link_rank = link_delay / MAX_DELAY + link_delivery / MIN_DELIVERY  # Eq. 2

    same = np.equal.outer(clusters, clusters)
    allowed = np.pad(same, (0, 1))
    election = transmissions[:-1, ROOT] / energy  # Eq. 1
    masters = np.unique(np.where(same, election, np.inf).argmin(1))
    allowed[masters] = False
    allowed[np.ix_(masters, np.append(masters, ROOT))] = True

    # Ranks spread outward from the root, and each node takes the parent that gives it the lowest.
    parent, joined = np.full(len(places), ROOT), np.arange(len(places)) == len(positions)
    rank, delay, delivery = np.zeros((3, len(places)))
    for _ in positions:
        offers = np.where(allowed & ~joined[:, None] & joined, rank + link_rank, np.inf)
        node, via = np.unravel_index(offers.argmin(), offers.shape)
        parent[node], joined[node], rank[node] = (
            via if via < len(positions) else ROOT,
            True,
            offers[node, via],
        )
        delay[node] = delay[via] + link_delay[node, via]
        delivery[node] = delivery[via] + link_delivery[node, via]
    return Routes(parent[:-1], delay[:-1], -np.expm1(delivery[:-1]))


def collect(values: Array, clusters: Sequence[str], random: np.random.Generator) -> Array:
    """Return the readings as the root receives them: late by their route's delay, and some lost."""
    order = np.unique(clusters, return_inverse=True)[1]
    positions = random.uniform(-0.5, 0.5, (len(clusters), 2)) + np.outer(order + 1, [0.9, 0])
    routes = choose_routes(positions, random.uniform(0.3, 1, len(clusters)), clusters)
    sent = (np.arange(len(values))[:, None] - np.round(routes.delay).astype(int)).clip(0)
    return np.where(
        random.random(values.shape) < routes.loss, np.nan, np.take_along_axis(values, sent, 0)
    )
