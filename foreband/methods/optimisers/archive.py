"""The Pareto archive: a bounded set of the best points so far, from which swarms draw leaders."""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers

_NICHE = 1 / 20
"""Two members are neighbours if they are within this share of the front's extent on every
objective."""


class Front(NamedTuple):
    """A set of points with their objectives' values: usually an approximate Pareto front."""

    positions: Floats
    """[members, dimensions] The points."""
    scores: Floats
    """[members, objectives] The value of each objective at each point."""

    def compromise(self) -> Floats:
        """Return the position nearest to the ideal point, with each objective scaled to [0, 1]."""
        return np.asarray(self.positions[np.argmin((unit_range(self.scores) ** 2).sum(axis=1))])


def unit_range(scores: Floats) -> Floats:
    """Scale each column linearly to the range [0, 1]. A constant column becomes zero."""
    extent = np.ptp(scores, axis=0)
    return np.asarray((scores - scores.min(axis=0)) / np.where(extent > 0, extent, 1))


def non_dominated(scores: Floats) -> Flags:
    """Flag the Pareto-optimal rows of `scores` [points, objectives].

    A row is dominated if another is no worse on every objective and better on one. Of identical
    rows, only the first is flagged.
    """
    no_worse = np.logical_and.reduce([column[:, None] <= column for column in scores.T])
    earlier = ~np.tri(len(scores), dtype=bool)
    return np.asarray(~(no_worse & (~no_worse.T | earlier)).any(axis=0))


class Archive:
    """A store of at most `size` non-dominated points, which it exposes as `front`.

    When it overflows, it drops the points that have the most neighbours.
    """

    def __init__(self, size: int, random: np.random.Generator, first: Front) -> None:
        self._size, self._random = size, random
        self._keep(first)

    def add(self, positions: Floats, scores: Floats) -> None:
        """Merge in new points, and drop those that are dominated or do not fit."""
        old = self.front
        self._keep(Front(np.vstack([old.positions, positions]), np.vstack([old.scores, scores])))

    def leaders(self, count: int) -> Floats:
        """Draw positions [count, dimensions] by roulette, favouring the front's sparse parts."""
        return self._draw(count, 1 / self._crowding)

    def crowded(self, count: int) -> Floats:
        """Draw positions [count, dimensions] by roulette, favouring the front's crowded parts."""
        return self._draw(count, self._crowding.astype(float))

    def _draw(self, count: int, weights: Floats) -> Floats:
        return self.front.positions[
            self._random.choice(len(weights), count, p=weights / weights.sum())
        ]

    def _keep(self, points: Front) -> None:
        kept = np.flatnonzero(non_dominated(points.scores))
        scaled = unit_range(points.scores[kept])
        near = np.logical_and.reduce([abs(axis[:, None] - axis) <= _NICHE for axis in scaled.T])
        crowding: Integers = near.sum(axis=1)
        # Drop the best point on each objective last, or the front would shrink from its ends.
        priority = crowding + self._random.random(len(kept))
        priority[scaled.argmin(axis=0)] = -len(kept)
        alive = np.ones(len(kept), bool)
        for _ in range(len(kept) - self._size):
            dropped = np.argmax(np.where(alive, priority, -np.inf))
            alive[dropped] = False
            priority -= near[dropped]
        self.front = Front(points.positions[kept[alive]], points.scores[kept[alive]])
        self._crowding: Integers = near[alive][:, alive].sum(axis=1)
