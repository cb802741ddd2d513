"""The update rules of six multi-objective swarm optimisers, by Mirjalili and co-authors.

Each takes the swarm and returns its next positions [population, dimensions], which `optimise`
reflects into the unit cube. The animals and other images are the papers' own terms. Where the
published code draws one leader for the whole swarm, each agent here draws its own, which spreads
the swarm along the front in far fewer iterations.
"""

import math
from dataclasses import dataclass

import numpy as np

from foreband.arrays import Floats
from foreband.methods.optimisers.archive import Archive, unit_range


@dataclass
class Swarm:
    """The state of a search, which `optimise` updates in place after each move."""

    positions: Floats
    """[population, dimensions] The agents' positions in the unit cube."""
    scores: Floats
    """[population, objectives] The objectives' values at those positions."""
    velocity: Floats
    """[population, dimensions] The last move of each agent."""
    archive: Archive
    random: np.random.Generator
    iterations: int
    iteration: int = 0

    @property
    def elapsed(self) -> float:
        """The share of the iterations that have begun, which is 1 in the last."""
        return self.iteration / self.iterations

    def leaders(self) -> Floats:
        """Draw a leader from the archive for each agent, as [population, dimensions]."""
        return self.archive.leaders(len(self.positions))

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Floats:
        """Draw uniform random numbers, as [population, dimensions]."""
        return self.random.uniform(low, high, self.positions.shape)


def salps(swarm: Swarm) -> Floats:
    """Take a step of the multi-objective salp swarm algorithm, MOSSA (Mirjalili et al. 2017).

    The first half of the chain jumps to points around the leaders, within a shrinking radius. Each
    other salp moves halfway to the one ahead of it.
    """
    reach = 2 * math.exp(-((4 * swarm.elapsed) ** 2))
    moved = swarm.leaders() + reach * swarm.uniform(-1, 1)
    head = max(len(moved) // 2, 1)
    # x_i <- (x_i + x_(i-1)) / 2 down the chain, unrolled into one product.
    chain = np.vstack([2 * moved[head - 1], swarm.positions[head:]])
    behind = np.subtract.outer(np.arange(len(chain)), np.arange(len(chain)))
    moved[head:] = (np.tril(0.5 ** (abs(behind) + 1.0)) @ chain)[1:]
    return moved


def dragonflies(swarm: Swarm) -> Floats:
    """Take a step of the multi-objective dragonfly algorithm, MODA (Mirjalili 2016).

    A step sums separation, alignment and cohesion among neighbours, attraction to a leader (the
    food), repulsion from a crowded point of the front (the enemy), and inertia. An agent with no
    neighbour takes a Lévy flight.
    """
    positions, elapsed = swarm.positions, swarm.elapsed
    radius = 0.25 + 2 * elapsed
    distance = abs(positions[:, None] - positions).max(axis=2)
    near = (distance <= radius) & ~np.eye(len(positions), dtype=bool)
    count = near.sum(axis=1, keepdims=True)
    share = near / np.maximum(count, 1)
    cohesion = share @ positions - positions
    # The published enemy term is a sum of two positions, which only pushes away from the origin.
    escape = positions - swarm.archive.crowded(len(positions))
    social = max(0.1 - 0.2 * elapsed, 0)
    separate, align, cohere = 2 * social * swarm.random.random((3, len(positions), 1))
    step = (
        (cohere - separate) * cohesion
        + align * (share @ swarm.velocity)
        + swarm.uniform(0, 2) * (swarm.leaders() - positions)
        + social * escape
        + (0.9 - 0.7 * elapsed) * swarm.velocity
    )
    return np.asarray(positions + np.where(count > 0, step, _levy(swarm) * positions))


def ant_lions(swarm: Swarm) -> Floats:
    """Take a step of the multi-objective ant lion optimiser, MOALO (Mirjalili et al. 2017).

    Each agent moves to the mean of two random walks, around two leaders, whose range shrinks over
    time.
    """
    elapsed = swarm.elapsed
    power = int(np.searchsorted([0.1, 0.5, 0.75, 0.9, 0.95], elapsed))
    shrink = 1 + 10 ** (power + 1) * elapsed if power else 1
    # A walk is rescaled by its own extremes, so beyond some tens of steps its length is immaterial.
    length = min(swarm.iterations, 32) + 1
    walks = (2 * swarm.random.integers(0, 2, (length, 2, *swarm.positions.shape)) - 1).cumsum(0)
    place = (walks[round(elapsed * (length - 1))] - walks.min(axis=0)) / np.ptp(walks, axis=0)
    # Half-way between distant ant lions, the ants would never extend the ends of the front.
    elite, lions = swarm.leaders(), swarm.leaders()
    nearest = lions[np.linalg.norm(elite[:, None] - lions, axis=2).argmin(axis=1)]
    return np.asarray((elite + nearest) / 2 + (2 * place - 1).mean(0) / shrink)


def universes(swarm: Swarm) -> Floats:
    """Take a step of the multi-objective multi-verse optimiser, MOMVO (Mirjalili et al. 2017).

    The worse an agent's scores, the more coordinates it copies from a leader. With a probability
    that rises over time, a coordinate instead jumps to near a leader's (a wormhole).
    """
    inflation = unit_range(swarm.scores).mean(axis=1, keepdims=True)
    donors = swarm.leaders()
    moved = np.where(swarm.uniform() < inflation, donors, swarm.positions)
    wormhole, distance = 0.2 + 0.8 * swarm.elapsed, 1 - swarm.elapsed ** (1 / 6)
    through = swarm.leaders() + distance * swarm.uniform(-1, 1)
    return np.where(swarm.uniform() < wormhole, through, moved)


def social_force(distance: Floats) -> Floats:
    """Return the force between two grasshoppers: repulsion below 3 ln 2, and attraction beyond."""
    return np.asarray(0.5 * np.exp(-distance / 1.5) - np.exp(-distance))


def grasshoppers(swarm: Swarm) -> Floats:
    """Take a step of the multi-objective grasshopper algorithm, MOGOA (Mirjalili et al. 2018).

    Each agent moves to its leader, displaced by the social forces of all the others. The
    displacement shrinks over time.
    """
    comfort = 1 - swarm.elapsed * (1 - 1e-5)
    towards = swarm.positions - swarm.positions[:, None]
    distance = np.linalg.norm(towards, axis=2, keepdims=True)
    forces = social_force(1 + 3 * abs(towards)) * towards / (distance + 1e-12)
    return np.asarray(swarm.leaders() + comfort**2 / 2 * forces.sum(axis=1))


def grey_wolves(swarm: Swarm) -> Floats:
    """Take a step of the multi-objective grey wolf optimiser, MOGWO (Mirjalili et al. 2016).

    Each agent moves to the mean of three random points, one around each of three leaders.
    """
    reach = 2 * (1 - swarm.elapsed)
    # A step grows with the distance from the origin, which is therefore put mid-way in the cube.
    wolves = swarm.positions - 0.5
    points = [
        leader - swarm.uniform(-reach, reach) * abs(swarm.uniform(0, 2) * leader - wolves)
        for leader in (swarm.leaders() - 0.5 for _ in range(3))
    ]
    return np.asarray(0.5 + np.mean(points, axis=0))


def _levy(swarm: Swarm) -> Floats:
    """Draw the steps of a Lévy flight with exponent 1.5, by Mantegna's (1994) algorithm."""
    above, below = swarm.random.standard_normal((2, *swarm.positions.shape))
    return np.asarray(0.01 * 0.6966 * above / abs(below) ** (2 / 3))
