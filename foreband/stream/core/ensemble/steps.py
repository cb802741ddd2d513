"""The ensemble's loop over a batch: learn from each reading, and then combine the new forecasts.

Member 0 is the fallback. All forecasts are standardised by their origin's centre and scale.
"""

from typing import NamedTuple

import numpy as np

from foreband.arrays import NEVER, Flags, Floats, Integers, Singles
from foreband.jit import kernel, routine
from foreband.stream.core.base import halves, ledger
from foreband.stream.core.base.numeric import clamp
from foreband.stream.core.ensemble import breakdown, weights
from foreband.stream.core.ensemble.mixing import Target, mix
from foreband.stream.core.ensemble.state import LOCATION, SHAPE, Member, Plan, Waiting

PRIOR_SHAPE = 20.0
"""The least starting odds of the model's intervals against the fallback's."""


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


@kernel
def run(
    state: Member, waiting: Waiting, plan: Plan, batch: Batch, scratch: Scratch, out: Combined
) -> None:
    """Take the origins in order. `state` is [series, members, ...], and is updated in place."""
    for n in range(len(batch.line)):
        line, has_answer = batch.line[n], False
        if state.started[line, 0] and not np.isnan(batch.outcome[n]):
            _learn(state, waiting, plan, batch, n, scratch, out)
        for k in range(1, len(batch.answered)):
            if batch.answered[k, n]:
                has_answer = True
                if not state.started[line, k]:
                    _start(state, batch, line, k)
        if has_answer:
            _record(state, waiting, plan, batch, n)
            for lineup in range(len(batch.lineups)):
                _combine(state, plan, batch, n, lineup, scratch, out)


@routine
def _start(state: Member, batch: Batch, line: int, k: int) -> None:
    """Give a member its prior weights. A challenger starts no lower than its champion stands."""
    champion = batch.champions[k]
    for band in range(state.odds.shape[2]):
        for part in range(2):
            odds = float(state.prior[line, k, band])
            odds = max(odds, PRIOR_SHAPE) if part == SHAPE and odds >= 1 else odds
            if champion and state.started[line, champion]:
                odds = max(odds, state.odds[line, champion, band, part])
            else:
                odds *= _odds_of_others(state, batch, line, k, band, part)
            state.odds[line, k, band, part] = odds
    state.started[line, 0] = state.started[line, k] = True


@routine
def _odds_of_others(state: Member, batch: Batch, line: int, k: int, band: int, part: int) -> float:
    """Return the total odds of the serving members against which `k`'s prior is set.

    Trained models leave each other out, so that each is weighted by its own validation.
    """
    total, is_trained = 1.0, state.learnt_until[line, k] != NEVER
    for j in range(1, state.started.shape[1]):
        is_other = j != k and j != batch.champions[k] and batch.lineups[0, j]
        is_peer = is_trained and state.learnt_until[line, j] != NEVER
        if is_other and state.started[line, j] and not is_peer:
            total += state.odds[line, j, band, part]
    return total


@routine
def _record(state: Member, waiting: Waiting, plan: Plan, batch: Batch, n: int) -> None:
    """Keep each member's forecasts at the bands' leads, until their readings come."""
    line, middle = batch.line[n], len(plan.levels) // 2
    for band in range(len(plan.bands.leads)):
        entry = ledger.entry_of(plan.bands.rings, batch.slot[n], band)
        if entry < 0:
            continue
        waiting.slot[line, entry] = batch.slot[n]
        waiting.centre[line, entry], waiting.scale[line, entry] = batch.centre[n], batch.scale[n]
        for k in range(len(batch.answered)):
            quantiles = batch.quantiles[k, n, plan.bands.leads[band] - 1]
            if batch.answered[k, n] and not np.isnan(quantiles[middle]):
                halves.put(quantiles, 0.0, state.forecasts[line, k, entry])
            else:
                state.forecasts[line, k, entry, 0] = ledger.EMPTY


@routine
def _combine(
    state: Member, plan: Plan, batch: Batch, n: int, lineup: int, scratch: Scratch, out: Combined
) -> None:
    """Combine one lineup's forecasts from origin `n`."""
    line, members, last = batch.line[n], len(batch.answered), len(plan.bands.leads) - 1
    target, totals, least_missing = scratch.target, scratch.totals, 1.0
    for band in range(last + 1):
        for part in range(2):
            totals[band, part] = 0.0
            for k in range(members):
                if batch.lineups[lineup, k] and state.started[line, k]:
                    totals[band, part] += state.odds[line, k, band, part]
    for h in range(len(plan.bands.position)):
        band = int(plan.bands.position[h])
        following, share = min(band + 1, last), plan.bands.position[h] - band
        for k in range(members):
            quantiles = batch.quantiles[k, n, h]
            is_there = batch.answered[k, n] and not np.isnan(quantiles[len(quantiles) // 2])
            _enter(state, plan, line, k, is_there and batch.lineups[lineup, k], target)
            for q in range(len(quantiles)):
                target.quantiles[k, q] = quantiles[q]
            odds, error = state.odds[line, k], state.error[line, k]
            for part in range(2):
                near = odds[band, part] / totals[band, part]
                far = odds[following, part] / totals[following, part]
                target.odds[k, part] = near + share * (far - near)
            target.error[k] = error[band] + share * (error[following] - error[band])
        mix(target)
        for q in range(len(plan.levels)):
            out.quantiles[lineup, n, h, q] = target.combined[q]
        missing = 1.0
        for k in range(members):
            out.weights[lineup, n, h, k] = target.weights[k, LOCATION]
            if batch.lineups[lineup, k] and state.started[line, k]:
                missing -= target.confidence[k] * target.odds[k, LOCATION]
                has_forecast = batch.answered[k, n] and not np.isnan(target.quantiles[k, 0])
                out.distrusted[k, n] |= has_forecast and target.confidence[k] < 0.5
        least_missing = min(least_missing, missing)
    out.missing[lineup, n] = least_missing


@routine
def _enter(state: Member, plan: Plan, line: int, k: int, is_there: bool, target: Target) -> None:
    """Set the confidence with which a member enters the mix."""
    if not plan.give_way:
        target.confidence[k] = is_there and k > 0
    else:
        target.confidence[k] = breakdown.confidence(state.evidence[line, k]) if is_there else 0.0


@routine
def _learn(
    state: Member,
    waiting: Waiting,
    plan: Plan,
    batch: Batch,
    n: int,
    scratch: Scratch,
    out: Combined,
) -> None:
    """Score the forecasts that were made for origin `n`'s reading, and learn from them."""
    line, slot, members, errors = batch.line[n], batch.slot[n], len(batch.answered), scratch.errors
    for k in range(members):
        errors[k, 0] = errors[k, 1] = errors[k, 2] = 0.0
    for band in range(len(plan.bands.leads)):
        origin = slot - plan.bands.leads[band]
        entry = ledger.entry_of(plan.bands.rings, origin, band)
        if entry < 0 or waiting.slot[line, entry] != origin:
            continue
        centre, scale = waiting.centre[line, entry], waiting.scale[line, entry]
        outcome = clamp((batch.outcome[n] - centre) / scale, -1e6, 1e6)
        low, high = (plan.minimum - centre) / scale, (plan.maximum - centre) / scale
        for lineup in range(len(batch.lineups)):
            youngest = _recall(state, plan, batch, n, lineup, band, entry, scratch.target)
            mix(scratch.target)
            weights.find_gradients(
                scratch.target, plan.levels, outcome, low, high, scratch.gradients
            )
            weights.descend(
                state.odds[line, :, band],
                scratch.gradients,
                weights.learning_rate(youngest, plan.day, plan.bands.rings[band]),
                state.started[line],
                batch.lineups[lineup],
                batch.learns[lineup],
            )

        stride, unit = plan.bands.rings[band, ledger.STRIDE], plan.bands.importance[band] * scale
        fallback_error = fallback_usual = 0.0
        for k in range(members):
            if not _has_forecast(state, line, k, entry):
                continue
            median = halves.unpack(state.forecasts[line, k, entry, len(plan.levels) // 2])
            error, usual = abs(outcome - clamp(median, low, high)), state.error[line, k, band]
            if k == 0:
                fallback_error, fallback_usual = error, usual
            if band == 0:
                breakdown.note_movement(state, line, k, centre + scale * median, scale, plan.day)
            out.errors[k, n, 0] += unit * error
            out.errors[k, n, 1] += unit * fallback_error
            errors[k, 0] += error / usual
            errors[k, 1] += fallback_error / fallback_usual
            errors[k, 2] += 1
            scored = max(_age(state, line, k, slot) - plan.bands.leads[band], 0) / stride
            state.error[line, k, band] = breakdown.usual_error(
                usual, error, state.evidence[line, k], scored, plan.day / stride
            )
            if slot <= state.learnt_until[line, k]:
                # A model looks too good on its training rows, so it may only lose weight there.
                others = _odds_of_others(state, batch, line, k, band, LOCATION)
                most = state.prior[line, k, band] * others
                state.odds[line, k, band, LOCATION] = min(state.odds[line, k, band, LOCATION], most)

    for k in range(members):
        if errors[k, 2] and k:
            relative = errors[k, 0] / errors[k, 2], errors[k, 1] / errors[k, 2]
            breakdown.weigh(state, line, k, *relative, _age(state, line, k, slot), plan.day)
        state.updates[line, k] += errors[k, 2] > 0


@routine
def _recall(
    state: Member,
    plan: Plan,
    batch: Batch,
    n: int,
    lineup: int,
    band: int,
    entry: int,
    target: Target,
) -> int:
    """Fill `target` with a lineup's waiting forecasts, and return its youngest member's age.

    They get today's weights, so that the gradient is not out of date however long the lead is.
    """
    line = batch.line[n]
    youngest = _age(state, line, 0, batch.slot[n])
    for k in range(len(batch.answered)):
        is_there = batch.lineups[lineup, k] and _has_forecast(state, line, k, entry)
        _enter(state, plan, line, k, is_there, target)
        halves.get(state.forecasts[line, k, entry], 0.0, target.quantiles[k])
        target.error[k] = state.error[line, k, band]
        for part in range(2):
            target.odds[k, part] = state.odds[line, k, band, part]
        if is_there:
            youngest = min(youngest, _age(state, line, k, batch.slot[n]))
    return youngest


@routine
def _has_forecast(state: Member, line: int, k: int, entry: int) -> bool:
    return bool(state.started[line, k] and state.forecasts[line, k, entry, 0] != ledger.EMPTY)


@routine
def _age(state: Member, line: int, k: int, slot: int) -> int:
    """Return a member's number of updates, which starts again where its training rows end."""
    since_training = slot - state.learnt_until[line, k]
    return int(min(state.updates[line, k], since_training if since_training > 0 else 2**62))
