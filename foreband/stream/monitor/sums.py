"""Accumulates one group's counts of readings and forecasts, and the forecasts' scores."""

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.jit import kernel
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK, WARNINGS
from foreband.stream.core.batches import Issued
from foreband.stream.core.ingest.steps import Verdict
from foreband.stream.encoding.weights import place_names

LOSS, WIDTH, MAGNITUDE, SCORED, COVERED = range(5)
"""The columns of `Sums.scores`. From `COVERED` on there is one for each coverage, ascending."""
PAIRS = (("champion", "fallback"), ("challenger", "champion"))
"""The pairs of roles whose losses are compared on the same targets. The champion is the whole
ensemble that serves, and the challenger is that ensemble with the first challenger in it."""


class Sums:
    """The running sums behind one group's counters. Memory does not grow with the number of
    series.
    """

    def __init__(self, settings: ForecastSettings) -> None:
        self.coverages = settings.coverages
        self.verdicts = np.zeros(len(Verdict), np.int64)
        """[verdicts] The number of readings with each `Verdict`."""
        self.forecasts = np.zeros((2, 2), np.int64)
        """[2, 2] The number of published forecasts, by whether warm and whether made by a model."""
        self.stale = 0
        """The number of origins that were too late to publish."""
        self.warnings = np.zeros(len(WARNINGS), np.int64)
        """[warnings] The number of published forecasts with each of `WARNINGS`."""
        self.scores = np.zeros((settings.horizon, COVERED + len(self.coverages)))
        """[horizon, columns] Sums over the scored targets of published forecasts. `LOSS`, `WIDTH`
        and `MAGNITUDE` are in the series' units, and the rest are counts."""
        self.paired = np.zeros((len(PAIRS), 3))
        """[PAIRS, 3] The two roles' pinball losses, and the number of targets that both were scored
        on."""
        self.places = place_names(settings)
        """The member in each place. A name can repeat, as when the setting `model` is the fallback.
        """
        self.weights = np.zeros((settings.horizon, len(self.places)))
        """[horizon, places] The sum of each member's weights in the published forecasts."""
        self.absent = np.zeros(len(self.places), np.int64)
        """[places] The number of published forecasts from which each member was absent."""

    def add(self, issued: Issued) -> tuple[Integers, Floats]:
        """Add a batch, and return how earlier published forecasts did on each origin's reading.

        The first result is [origins, 1 + coverages]: the number of forecasts that were scored, and
        the number that covered the reading at each coverage. The second is [origins]: the sum of
        their pinball losses, in the series' units.
        """
        observed = issued.observed
        verdicts, silence = observed.steps.verdict, observed.readings.silence
        fresh = ~observed.stale
        warm, source, warnings = issued.warm[fresh], issued.source[fresh], issued.warnings[fresh]
        _count(self.verdicts, self.forecasts, verdicts, silence, warm, source)
        self.stale += int(observed.stale.sum())
        if warnings.any():
            self.warnings += (warnings[:, None] >> np.arange(len(WARNINGS)) & 1).sum(axis=0)
        self.weights += issued.chosen.weights[fresh].sum(axis=0, dtype=np.float64)
        self.absent += issued.chosen.absent[fresh].sum(axis=0)

        outcome = observed.origins.reading
        tallies = np.zeros((len(outcome), 1 + len(self.coverages)), np.int64)
        losses = np.zeros(len(outcome))
        for result in issued.chosen.results.values():
            loss, width, inside, published = result.scores
            _add_published(self.scores, tallies, losses, outcome, loss, width, inside, published)

        keys = {"fallback": FALLBACK}
        for lineup in issued.chosen.lineups:
            keys.setdefault("champion" if lineup.challenger is None else "challenger", lineup.key)
        for pair, (one, other) in enumerate(PAIRS):
            if one in keys and other in keys:
                both = (issued.chosen.results[keys[role]].scores.loss for role in (one, other))
                _add_paired(self.paired[pair], *both)
        return tallies, losses


@kernel
def _count(
    by_verdict: Integers,
    by_origin: Integers,
    verdicts: Integers,
    silence: Flags,
    warm: Flags,
    source: Integers,
) -> None:
    """Add a batch's readings to `by_verdict`, and its published forecasts to `by_origin`."""
    for i in range(len(verdicts)):
        if not silence[i]:
            by_verdict[verdicts[i]] += 1
    for n in range(len(source)):
        by_origin[int(warm[n]), int(source[n] >= 0)] += 1


@kernel
def _add_published(
    sums: Floats,
    tallies: Integers,
    losses: Floats,
    outcome: Floats,
    loss: Floats,
    width: Floats,
    inside: np.ndarray,
    published: Flags,
) -> None:
    """Add the scores of one model's published forecasts to `sums`, `tallies` and `losses`."""
    coverages = tallies.shape[1] - 1
    for n in range(loss.shape[0]):
        for h in range(loss.shape[1]):
            if not (published[n, h] and np.isfinite(loss[n, h])):
                continue
            sums[h, LOSS] += loss[n, h]
            sums[h, WIDTH] += width[n, h]
            sums[h, MAGNITUDE] += abs(outcome[n])
            sums[h, SCORED] += 1
            tallies[n, 0] += 1
            losses[n] += loss[n, h]
            for k in range(coverages):
                covered = (inside[n, h] >> (coverages - 1 - k)) & 1  # bit 0 is the widest
                sums[h, COVERED + k] += covered
                tallies[n, 1 + k] += covered


@kernel
def _add_paired(sums: Floats, one: Floats, other: Floats) -> None:
    """Add two losses [origins, horizon], and their count, to `sums` [3] where both are known."""
    for n in range(one.shape[0]):
        for h in range(one.shape[1]):
            if np.isfinite(one[n, h]) and np.isfinite(other[n, h]):
                sums[0] += one[n, h]
                sums[1] += other[n, h]
                sums[2] += 1
