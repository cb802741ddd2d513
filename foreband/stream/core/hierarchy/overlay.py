"""Lays the nodes' declared periods over the reconciled forecasts of the undisturbed tree.

A node's change is passed up to all its ancestors, whose own forecasts know nothing of it. A
parent's outage is passed down too, since it cuts off all that lies below.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.stream.core.hierarchy.projection import divide
from foreband.stream.core.hierarchy.tree import Tree
from foreband.stream.core.periods import Period

_NEGLIGIBLE = 1e-9
"""Changes have cancelled out if they add up to less than this share of their sizes."""


class Disturbed(NamedTuple):
    """The declared periods that bear on one node's base forecast."""

    periods: Sequence[Period]
    origin: int
    """The slot of the newest reading behind the forecast."""
    quantiles: Floats
    """[horizon, levels] The base forecast with the periods laid over it."""
    is_hidden: bool
    """True if that reading lies in a period, so that an estimate stood in for it."""
    is_belied: bool
    """True if that reading shows that its period is not being kept."""


class Overlay:
    """The periods of a tree at the targets that follow `slot`.

    `base` [nodes, horizon, levels] holds the undisturbed base forecasts. A series that is being
    carried has no readings, so its forecast there is moved in place to what its carrier has read.
    """

    def __init__(
        self, tree: Tree, slot: int, base: Floats, disturbed: Mapping[int, Disturbed]
    ) -> None:
        self._tree, self._middle, shape = tree, base.shape[2] // 2, base.shape[:2]
        self._low, self._high = np.full(shape, -np.inf), np.full(shape, np.inf)
        self._is_outage, self._is_open = np.zeros((2, *shape), bool)
        """An open target may come out with its period or without, as in `Periods.lay_over`."""
        self._added = np.zeros_like(base)
        """What each carrier expects to take over."""
        slots, carriers, carried = slot + 1 + np.arange(shape[1]), [], {}
        for node, own in disturbed.items():
            for period in own.periods:
                within = (period.first <= slots) & (slots < period.end)
                has_begun = period.first <= own.origin
                if period.carries:
                    self._added[node, within] = (own.quantiles - base[node])[within]
                    carriers.append((node, period.event, within, has_begun))
                elif period.warning != "excluded":
                    carried[period.event], limit = node, period.limit or 0.0
                    self._low[node, within] = limit if limit <= 0 else -np.inf
                    self._high[node, within] = limit if limit >= 0 else np.inf
                    self._is_outage[node] |= within & (period.warning == "outage")
                    is_open = np.isin(slots, period.partial) | (own.is_belied and has_begun)
                    self._is_open[node] |= within & is_open

        self._moves: list[tuple[int, int, Flags]] = []
        """The carrier, the carried node and the targets of each transfer within the tree."""
        counts, from_outside = np.zeros(shape, np.int64), np.zeros(shape, bool)
        for node, event, within, _ in carriers:
            counts[node] += within
            from_outside[node] |= within & (event not in carried)
        for node, event, within, has_begun in carriers:
            if (other := carried.get(event)) is not None:
                self._moves.append((node, other, within & ~from_outside[node]))
                read = self._added[node, :, self._middle]
                is_read = within & (counts[node] == 1) & ~self._is_open[other] & (read != 0)
                shift = (read - base[other, :, self._middle]) * (is_read & has_begun)
                base[other] += shift[:, None]

    def limits(self, low: Floats, high: Floats, sums: Flags) -> tuple[Floats, Floats]:
        """Return the limits [nodes, horizon] that hold, given the usual ones, each [nodes, 1]."""
        lowest = np.where(self._is_open, -np.inf, self._low).clip(low, high)
        highest = np.where(self._is_open, np.inf, self._high).clip(low, high)
        return self._tree.summed(lowest, sums), self._tree.summed(highest, sums)

    def apply(self, before: Floats, sums: Flags) -> tuple[Floats, Floats]:
        """Return the reconciled quantiles `before` [nodes, horizon, levels] as periods leave them.

        The second result [nodes] is the change in the first median that a node's own forecast does
        not know of, since it comes from the periods of other nodes.
        """
        tree, middle, everyone = self._tree, self._middle, np.arange(len(before))
        # A carrier gets exactly what the carried node loses, so their common ancestors stay put.
        lost, added = (before - self._limited(before, everyone))[..., middle], self._added.copy()
        moved, is_moved = np.zeros_like(lost), np.zeros(lost.shape, bool)
        for node, other, within in self._moves:
            moved[node] += lost[other] * within
            is_moved[node] |= within
        added += ((moved - added[..., middle]) * is_moved)[..., None]

        passed, after = before.copy(), self._limited(before, everyone) + added
        side = np.sign(np.arange(before.shape[2]) - middle)
        reach = np.abs(before - before[..., middle, None])
        for generation in tree.upward:
            parents, change = generation.parents, (after - before)[..., middle, None]
            shift = generation.total(change)
            was = generation.total(reach)
            now = generation.total(np.abs(after - after[..., middle, None]))
            moved_to = before[parents, :, middle, None] + shift
            moved_to = moved_to + side * _rescaled(reach[parents], was, now, sums[parents])
            is_changed = np.abs(shift) > _NEGLIGIBLE * generation.total(np.abs(change))
            passed[parents] = np.where(is_changed, moved_to, before[parents])
            after[parents] = self._limited(passed[parents], parents) + added[parents]

        final = self._cut_off(passed[..., middle], after)
        unknown = (passed - before + final - after)[:, 0, middle]
        return final, unknown * (self._low[:, 0] < self._high[:, 0])

    def _limited(self, quantiles: Floats, nodes: Integers) -> Floats:
        """Return the `quantiles` of some `nodes` within their own declared limits."""
        limited = quantiles.clip(self._low[nodes, :, None], self._high[nodes, :, None])
        return _either(quantiles, limited, self._is_open[nodes])

    def _cut_off(self, wanted: Floats, quantiles: Floats) -> Floats:
        """Scale all that lies below an outage by the share of the `wanted` median that is left."""
        share = (self._low < self._high).astype(float)
        np.divide(wanted.clip(self._low, self._high), wanted, out=share, where=wanted != 0)
        share = np.where(self._is_outage, share, 1)
        opens = self._is_open & (share < 1)
        factor, is_open = np.ones_like(share), np.zeros_like(opens)
        for children, *_ in self._tree.downward:
            above = self._tree.parent[children]
            factor[children] = factor[above] * share[above]
            is_open[children] = is_open[above] | opens[above]
        return _either(quantiles, quantiles * factor[..., None], is_open)


def _rescaled(reach: Floats, was: Floats, now: Floats, sums: Flags) -> Floats:
    """Return how far parents' quantiles lie from their medians, as their children's total changes.

    A parent takes on any growth in full. Only a sum narrows, since a remainder stays uncertain. It
    does so as if the children's errors were independent, but ends no wider than they are together.
    """
    ratio = divide(now, was)
    narrowed = np.minimum(reach * np.sqrt(ratio), np.maximum(now, reach * ratio))
    return np.where(sums[:, None, None] & (now < was), narrowed, reach + np.maximum(now - was, 0))


def _either(before: Floats, after: Floats, is_open: Flags) -> Floats:
    """Return `after`, but with intervals that hold `before` too where a target `is_open`."""
    middle = before.shape[2] // 2
    low, high = np.minimum(before, after), np.maximum(before, after)
    centre = (before + after)[..., middle, None] / 2
    both = np.concatenate([low[..., :middle], centre, high[..., middle + 1 :]], -1)
    return np.where(is_open[..., None], both, after)
