"""Draws scenarios: possible paths that match each step's distribution and the copula.

At each step, the scenarios' values are quantiles at evenly spaced levels. They are assigned to the
scenarios in the rank order of a sample from the copula. This is Latin hypercube sampling with
dependence, the reordering that ensemble copula coupling also uses (Schefzik, Thorarinsdottir and
Gneiting, 2013).
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import Floats, Singles
from foreband.jit import routine
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.paths import copula, marginals
from foreband.stream.core.paths.plan import Plan, normal_strata
from foreband.stream.core.paths.sorting import sort

_BITS = 12
"""The number of random bits in each normal draw."""
_RANK_PRECISION = 2.0**24
"""The factor by which normal scores are multiplied before they are truncated for ranking."""


class Sampler(NamedTuple):
    """The lookup tables (`normals`, `odds`) and the work arrays with which scenarios are drawn."""

    normals: Singles
    """[2 ** _BITS] Equally likely standard normal values, which random bits index."""
    odds: Floats
    """[scenarios] The log-odds of the evenly spaced levels at which each step is sampled."""
    noise: Singles
    scores: Singles
    """[length, scenarios] Independent normal draws, and the same after correlation by the
    copula."""
    keys: Floats
    values: Floats
    """[scenarios] One step's sort keys, and its values in ascending order."""


def sampler_of(length: int, count: int) -> Sampler:
    """Build a sampler for `count` scenarios of up to `length` steps."""
    return Sampler(
        normals=normal_strata(2**_BITS),
        odds=marginals.log_odds((np.arange(count) + 0.5) / max(count, 1)),
        noise=np.zeros((length, count), np.float32),
        scores=np.zeros((length, count), np.float32),
        keys=np.zeros(count),
        values=np.zeros(count),
    )


@routine
def _mix(bits: np.uint64) -> np.uint64:
    """Hash 64 bits with the output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@routine
def draw(
    moments: Floats,
    plan: Plan,
    sampler: Sampler,
    weights: Floats,
    quantiles: Floats,
    seed: int,
    out: Floats,
) -> None:
    """Write one forecast's scenarios to the first `steps` columns of `out` [scenarios, length].

    `quantiles` is [steps, levels], and `moments` is the series' copula. The same `seed` gives the
    same scenarios. `weights` and the sampler's work arrays are overwritten.
    """
    steps, count = len(quantiles), len(out)
    counter = _mix(np.uint64(seed))
    for h in range(steps):
        for m in range(count):
            counter += np.uint64(0x9E3779B97F4A7C15)
            sampler.noise[h, m] = sampler.normals[_mix(counter) >> np.uint64(64 - _BITS)]
    copula.correlate(moments, sampler.noise, weights, sampler.scores[:steps])
    for h in range(steps):
        # Each key packs the score and the scenario's index, so a plain sort acts as an argsort.
        for m in range(count):
            sampler.keys[m] = int(sampler.scores[h, m] * _RANK_PRECISION) * count + m
        sort(sampler.keys)
        marginals.values_at(quantiles[h], plan.odds, sampler.odds, sampler.values)
        for rank in range(count):
            value = clamp(sampler.values[rank], plan.minimum, plan.maximum)
            out[int(sampler.keys[rank]) % count, h] = value
