"""The `Reconciler`, which turns the base forecasts of one tree into forecasts that add up."""

import copy
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.rounding import DIGITS, rounded
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.hierarchy import bounds, remainder, state, trust
from foreband.stream.core.hierarchy.overlay import Disturbed, Overlay
from foreband.stream.core.hierarchy.projection import Links, divide, project
from foreband.stream.core.hierarchy.rounding import settle
from foreband.stream.core.hierarchy.stand_in import stand_in
from foreband.stream.core.hierarchy.tree import Tree

_MAX_UNREAD_SHARE = 0.1
"""The largest share of a total's interval width that may belong to series without a usable reading,
if that total is to be learnt from."""
_MIN_SPAN = 12
"""The shortest span, in steps."""
_RECONCILIATION_DAMPING = 0.65
"""The share of a metered parent's weight that is handed to its children's bottom-up forecast.

The weight that is best for the parent alone ignores the accuracy that its children lose when they
are adjusted to match it.
"""


class Reports(NamedTuple):
    """The newest base forecast and reading of each node, as of one origin.

    Arrays are [nodes] unless they say otherwise, and values are in the series' units.
    """

    heard: Flags
    """True if the node has reported, and has not expired. Otherwise its forecast is ignored."""
    expired: Flags
    """True if the node has been silent for so long that it no longer counts in any sum."""
    retired: Flags
    """True for an expired node that an event has ended, and so is not missing."""
    age: Integers
    """The number of steps since the forecast's own origin. It is stale if this is above 0."""
    quantiles: Floats
    """[nodes, horizon, levels] The undisturbed base forecast, starting after its own origin."""
    resolution: Floats
    """The typical size of the series' changes, which sets the digits that are published."""
    reading: Floats
    """The reading at this origin, or NaN if there is none."""
    is_suspect: Flags
    """True if the reading may be an outlier."""
    disturbed: Mapping[int, Disturbed]
    """The declared periods of each node that has any."""


class Reconciled(NamedTuple):
    """The reconciled forecasts of one tree at one origin, in the series' units."""

    quantiles: Floats
    """[nodes, horizon, levels] Ascending quantiles, or NaN for a node that cannot be published."""
    remainder: Floats
    """[nodes, horizon] A metered parent's median less its children's, or NaN for other nodes."""
    missing: Integers
    """[nodes] The number of series at or below each node that had not reported this origin."""
    warm: Flags
    """[nodes] False for a sum whose intervals have been scored for less than a span."""


class Reconciler:
    """An online reconciler for one tree. Its learnt state is in `state` and `ring`."""

    def __init__(self, tree: Tree, settings: ForecastSettings) -> None:
        self.tree = tree
        self._levels = np.array(settings.levels)
        self._deviations = -2 * NormalDist().inv_cdf(self._levels[reference_level(self._levels)])
        """The width of a normal distribution's reference interval, in standard deviations."""
        sizes = Sizes.of(settings)
        self._cycle, self._recovery = sizes.cycle, sizes.window + sizes.cycle
        """Another node's declared period leaves a node's own forecast *spoilt* this many steps."""
        self._span = max(self._cycle, settings.horizon, _MIN_SPAN)
        self._limits = (
            -np.inf if settings.min is None else settings.min,
            np.inf if settings.max is None else settings.max,
        )
        self.state = state.fresh(len(tree), len(self._levels))
        self.ring = state.Ring(len(tree), settings.horizon, len(self._levels), self._cycle)

    def step(self, slot: int, reports: Reports) -> Reconciled:
        """Learn from the readings at the origin `slot`, and then reconcile its base forecasts.

        Slots must ascend from call to call. The steps are:

        1. Stale forecasts are moved forward to this origin, and sums get their children's total.
        2. Earlier forecasts are scored against the readings.
        3. The medians are reconciled, limited and rounded.
        4. Calibrated intervals are put around them, and the result is kept for later scoring.
        5. Intervals that depend on a stale forecast are widened.
        6. The declared periods are laid over the result. The earlier steps never see them.
        """
        return self._reconcile(slot, reports, slot, learns=True)

    def schedule(self, slot: int, reports: Reports, newest: int) -> Reconciled:
        """Reconcile forecasts that begin after `slot`, as `step` does, but change no state.

        They get the weights and the calibration that were learnt up to the origin `newest`.
        """
        twin = copy.copy(self)
        twin.state = self.state.copy()
        return twin._reconcile(slot, reports, newest, learns=False)

    def _reconcile(self, slot: int, reports: Reports, newest: int, learns: bool) -> Reconciled:
        tree, heard, middle = self.tree, reports.heard, len(self._levels) // 2
        sums, stale = ~heard & ~tree.leaf, heard & (reports.age > 0)
        self._forget_changed(newest, heard, sums)
        spoilt = heard & (self.state["since"] > newest)
        limits = tree.summed(np.where(heard[:, None], self._limits, 0.0), sums)
        low, high = limits[:, :1], limits[:, 1:]
        base, overlay = self._moved(slot, reports, stale)
        base = tree.summed(base, sums)
        width = bounds.width_of(base, self._levels)
        mean_width = width.mean(axis=1)
        if learns:
            self._learn(slot, reports, base[:, 0, middle], mean_width, sums, (low, high))

        resolution = tree.summed(np.where(heard, reports.resolution, 0), sums, np.maximum)
        resolution = np.where(resolution > 0, resolution, 10.0**DIGITS).clip(1e-60, 1e60)[:, None]
        last_digit = 10.0 ** (np.floor(np.log10(resolution)) - DIGITS)
        # Adding the square of the last published digit keeps a zero-width forecast adjustable.
        variance = ((width / self._deviations) ** 2 + last_digit**2) * heard[:, None]
        links = self._links(sums, stale | spoilt, mean_width)
        projected = project(tree, base[..., middle], variance, links)
        median, rest = settle(tree, projected, sums, resolution, low, high)
        if spoilt.any():
            base[spoilt] = (median[..., None] + self._reach(base, spoilt, sums, links))[spoilt]

        def finished(quantiles: Floats) -> Floats:
            limited = rounded(quantiles, resolution).clip(low[..., None], high[..., None])
            return bounds.ordered(limited, median)

        quantiles = finished(bounds.around(self.state, median, base, sums, self._span))
        whole = tree.summed(heard | reports.expired, sums, np.logical_and)
        whole &= tree.summed(heard, sums, np.logical_or)
        if learns:
            is_scored = whole & ~stale & self._is_ordinary(reports, spoilt, sums, mean_width)
            scored = np.where(is_scored[:, None], base[..., middle], np.nan)
            self.ring.record(slot, scored, projected.bottom_up, quantiles)
        if stale.any():
            quantiles = finished(self._widened(quantiles, base, sums, stale))
        if overlay:
            quantiles, unknown = overlay.apply(quantiles, sums)
            is_spoilt = heard & (np.abs(unknown) > _MAX_UNREAD_SHARE * mean_width)
            self.state["since"][is_spoilt] = slot + 1 + self._recovery
            (low, high), median = overlay.limits(low, high, sums), quantiles[..., middle]
            projected = projected._replace(median=median, remainder=median - tree.below(median))
            median, rest = settle(tree, projected, sums, resolution, low, high)
            quantiles = finished(quantiles)
        quantiles[~whole] = np.nan
        rest[tree.leaf | sums] = np.nan
        absent = stale | (tree.leaf & ~heard & ~reports.retired)
        missing = tree.accumulated(absent.astype(np.int64))
        return Reconciled(quantiles, rest, missing, ~sums | (self.state["scored"] >= self._span))

    def _moved(self, slot: int, reports: Reports, stale: Flags) -> tuple[Floats, Overlay | None]:
        """Return the base forecasts for the targets after `slot`, and their periods, if any."""

        def moved(quantiles: Floats, ages: Integers) -> Floats:
            return stand_in(quantiles, ages, self._cycle).clip(*self._limits)

        base = np.where(reports.heard[:, None, None], reports.quantiles, 0)
        if stale.any():
            base[stale] = moved(base[stale], reports.age[stale])
        disturbed = {
            node: own._replace(quantiles=moved(own.quantiles[None], reports.age[[node]])[0])
            for node, own in reports.disturbed.items()
        }
        return base, Overlay(self.tree, slot, base, disturbed) if disturbed else None

    def _reach(self, base: Floats, spoilt: Flags, sums: Flags, links: Links) -> Floats:
        """Return the `base` quantiles less their median, taking a spoilt parent's from below it."""
        is_fitted = spoilt & ~self.tree.leaf & np.isfinite(links.noise[:, 0])
        reach = self.tree.summed(base - base[..., len(self._levels) // 2, None], sums | is_fitted)
        normal = np.array([NormalDist().inv_cdf(level) for level in self._levels])
        noise = np.sqrt(np.where(is_fitted[:, None], links.noise, 0))[..., None] * normal
        return np.asarray(np.sign(normal) * np.hypot(reach, noise))

    def _is_ordinary(self, reports: Reports, spoilt: Flags, sums: Flags, width: Floats) -> Flags:
        """Return which nodes' forecasts owe little to readings from within a declared period."""
        unusual = spoilt.copy()
        unusual[[node for node, own in reports.disturbed.items() if own.is_hidden]] = True
        if not unusual.any():
            return ~unusual
        below = self.tree.below(self.tree.summed(width * unusual, sums))
        return np.asarray(~unusual & (below <= _MAX_UNREAD_SHARE * self.tree.below(width)))

    def _forget_changed(self, slot: int, heard: Flags, sums: Flags) -> None:
        """Reset the state of each node whose member series have changed, or that is newly heard."""
        own = self.tree.checksum * heard
        members = 2 * self.tree.below(self.tree.summed(own, sums)) + heard
        if (changed := members != self.state["members"]).any():
            self.state[changed] = 0
            self.state["members"] = members
            self.state["since"][changed] = slot

    def _learn(
        self,
        slot: int,
        reports: Reports,
        expected: Floats,
        width: Floats,
        sums: Flags,
        limits: tuple[Floats, Floats],
    ) -> None:
        """Update the remainders, the calibration and the weights from this origin's readings.

        Among thousands of meters some are always unread, so `expected` [nodes], the base median for
        the first target, replaces a few missing readings. `width` [nodes] is the mean width of each
        base forecast's reference interval.
        """
        tree, due = self.tree, self.ring.due(slot, self.state["since"])
        is_disturbed = self.state["since"] >= slot + self._recovery  # by another node's period
        read = reports.heard & ~np.isnan(reports.reading) & ~is_disturbed
        sound = read & ~reports.is_suspect
        value = tree.summed(np.where(read, reports.reading, expected), sums)
        unread = tree.summed(np.where(read, 0, width), sums)

        columns = np.where(sound, reports.reading, expected), reports.heard & ~sound, ~sound * width
        children, lacking, unsound = tree.below(tree.summed(np.stack(columns, axis=1), sums)).T
        known = sound & ~tree.leaf & (unsound <= _MAX_UNREAD_SHARE * tree.below(width))
        remainder.learn(self.state, value, children, known, lacking > 0, self._cycle)

        actual = np.where(read | (sums & (unread <= _MAX_UNREAD_SHARE * width)), value, np.nan)
        errors = tree.summed(np.abs(value[:, None] - due.base) * due.valid, sums)
        bounds.learn(self.state, due, actual, errors, sums, self._levels, limits, self._span)
        trust.learn(self.state, due, np.where(sound & ~tree.leaf, value, np.nan), self._span)

    def _links(self, sums: Flags, stale: Flags, width: Floats) -> Links:
        """Return the fitted relation of each parent to its children. A sum equals their total."""
        gain, constant, noise = remainder.fitted(self.state)
        weight, confidence = trust.fitted(self.state, self._span)
        # The weights were learnt from fresh forecasts, so weight is taken from whichever of the
        # parent and its children is stale.
        old = self.tree.below(self.tree.summed(width * stale, sums))
        fresh = (1 - divide(old, self.tree.below(width))) * np.isfinite(noise)
        weight = fresh * weight
        damping = np.where(stale, np.isfinite(noise), fresh * _RECONCILIATION_DAMPING)
        links = np.stack([gain, constant, noise, weight, confidence, damping], axis=1)
        links[sums] = 1, 0, 0, 1, 1, 0
        return Links(*links.T[..., None])

    def _widened(self, quantiles: Floats, base: Floats, sums: Flags, stale: Flags) -> Floats:
        """Return `quantiles` with wider intervals wherever a stale forecast stands in.

        The calibration does not allow for stale forecasts, so it must not narrow them. A stale node
        keeps at least its base interval, and a sum adds those of its stale members in quadrature.
        """
        middle = len(self._levels) // 2
        median = quantiles[..., middle, None]
        old = self.tree.summed(np.abs(base - base[..., middle, None]) * stale[:, None, None], sums)
        reach = np.abs(quantiles - median)
        reach = np.where(sums[:, None, None], np.hypot(reach, old), np.maximum(reach, old))
        return np.asarray(median + np.sign(self._levels - 0.5) * reach)
