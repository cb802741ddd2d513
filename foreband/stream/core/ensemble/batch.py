"""The arrays that the ensemble's compiled loop takes, works in and fills.

Member 0 is the fallback. All forecasts are standardised by their origin's centre and scale.
"""

from typing import NamedTuple

from foreband.arrays import Flags, Floats, Integers, Singles
from foreband.stream.core.ensemble.mixing import Target


class Batch(NamedTuple):
    """A batch of origins, with every member's forecasts. Arrays are [origins] unless stated."""

    line: Integers
    """The index of the origin's series in the state that is passed with the batch."""
    slot: Integers
    outcome: Floats
    """The origin's reading in the series' units, or NaN if nothing is to learn from it."""
    centre: Floats
    scale: Floats
    quantiles: Singles
    """[members, origins, horizon, levels] NaN at a target for which a member has no forecast."""
    answered: Flags
    """[members, origins] False where a member's quantiles are not to be read at all."""
    lineups: Flags
    """[lineups, members] The members of each lineup."""
    learns: Flags
    """[lineups, members] The members whose weights each lineup updates."""
    champions: Integers
    """[members] The member that each challenger would replace, and 0 for any other."""


class Combined(NamedTuple):
    """The result of a batch, for each lineup."""

    quantiles: Singles
    """[lineups, origins, horizon, levels] Undefined where no member but the fallback answered."""
    weights: Singles
    """[lineups, origins, horizon, members] Each member's weight in the median."""
    missing: Floats
    """[lineups, origins] The share of the learnt weight that was absent, at the target where that
    share was least."""
    distrusted: Flags
    """[members, origins] True if a member answered, but was mostly left out at some target."""
    errors: Floats
    """[members, origins, 2] The absolute errors of a member's earlier medians on the origin's
    reading, summed in the series' units, and those of the fallback at the same horizons."""


class Scratch(NamedTuple):
    """Working arrays."""

    target: Target
    totals: Floats
    """[bands, 2] The sum of one lineup's odds."""
    gradients: Floats
    """[members, 2]"""
    errors: Floats
    """[members, 3] For one reading, sums over the bands of a member's error and of the fallback's,
    each divided by its usual size, and the number of those bands."""
