"""The search loop that all the swarm optimisers share."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from foreband.arrays import Floats
from foreband.methods.optimisers import swarms
from foreband.methods.optimisers.archive import Archive, Front
from foreband.schemas.errors import DataError, SettingsError

Optimiser = Literal["mossa", "moda", "moalo", "momvo", "mogoa", "mogwo"]
OPTIMISERS: dict[Optimiser, Callable[[swarms.Swarm], Floats]] = {
    "mossa": swarms.salps,
    "moda": swarms.dragonflies,
    "moalo": swarms.ant_lions,
    "momvo": swarms.universes,
    "mogoa": swarms.grasshoppers,
    "mogwo": swarms.grey_wolves,
}
"""Each optimiser's update rule, by the abbreviation that its paper uses."""


def optimise(
    optimiser: Optimiser,
    objectives: Callable[[Floats], Floats],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    population: int = 50,
    iterations: int = 100,
    archive: int = 100,
    seed: int = 0,
    start: ArrayLike | None = None,
) -> Front:
    """Minimise several objectives within a box, and return the Pareto front that was found.

    `lower` and `upper` [dimensions] bound the box. `objectives` maps positions
    [population, dimensions] to scores [population, objectives], and is called once at the start and
    once in each of the `iterations`. The front has at most `archive` points. `start`
    [points, dimensions] replaces part of the random first population, so that the search begins
    from known good points.

    Raises SettingsError for an unknown optimiser, and DataError if an objective is not finite.

    >>> front = optimise("mogwo", lambda x: (x - [0, 1]) ** 2, [-5], [5], iterations=20)
    >>> front.compromise().round(1)
    array([0.5])
    """
    if optimiser not in OPTIMISERS:
        raise SettingsError(f"there is no optimiser {optimiser!r}; choose {', '.join(OPTIMISERS)}")
    low, random = np.asarray(lower, float), np.random.default_rng(seed)
    extent = np.asarray(upper, float) - low

    def score(positions: Floats) -> Floats:
        scores = objectives(low + extent * positions)
        if not np.isfinite(scores).all():
            raise DataError(f"{optimiser} met an objective that is not a finite number")
        return scores

    positions = random.random((population, len(low)))
    if start is not None:
        given = ((np.asarray(start, float) - low) / extent).clip(0, 1)
        positions = np.vstack([given, positions[len(given) :]])
    scores = score(positions)
    store = Archive(archive, random, Front(positions, scores))
    swarm = swarms.Swarm(positions, scores, np.zeros_like(positions), store, random, iterations)
    while swarm.iteration < iterations:
        swarm.iteration += 1
        # Reflect agents at the bounds. Clipping piles them up there, and collapses a concave front.
        moved = 1 - abs(OPTIMISERS[optimiser](swarm) % 2 - 1)
        swarm.velocity, swarm.positions, swarm.scores = moved - swarm.positions, moved, score(moved)
        store.add(moved, swarm.scores)
    return Front(low + extent * store.front.positions, store.front.scores)
