"""One group's running sums over readings, forecasts and their scores."""

import numpy as np

from foreband.arrays import Flags, Floats, Integers
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK, WARNINGS
from foreband.stream.core.base.jit import kernel
from foreband.stream.core.batches import Issued
from foreband.stream.core.ingest.steps import Verdict

LOSS, WIDTH, MAGNITUDE, SCORED, COVERED = range(5)
"""The columns of `Sums.scores`. From `COVERED` on there is one for each coverage, ascending."""
PAIRS = (("champion", "fallback"), ("challenger", "champion"))


class Sums:
    """Everything here only grows, and its size is set by the settings alone."""

    def __init__(self, settings: ForecastSettings) -> None:
        self.coverages = settings.coverages
        self.verdicts = np.zeros(len(Verdict), np.int64)
        self.forecasts = np.zeros((2, 2), np.int64)
        """[warm, made by a model]"""
        self.stale = 0
        self.warnings = np.zeros(len(WARNINGS), np.int64)
        self.scores = np.zeros((settings.horizon, COVERED + len(self.coverages)))
        """[horizon, columns] Of the forecasts that subscribers got."""
        self.paired = np.zeros((len(PAIRS), 3))
        """For each of `PAIRS`: both losses, and how many target times both were scored on."""

    def add(self, issued: Issued) -> tuple[Integers, Floats]:
        """Returns how the published forecasts did on each origin's reading.

        That is [origins, 1 + coverages]: how many were scored, and how many covered it. And
        [origins]: the sum of their losses.
        """
        observed = issued.observed
        verdicts, silence = observed.steps.verdict, observed.readings.silence
        fresh = ~observed.stale
        warm, source, warnings = issued.warm[fresh], issued.source[fresh], issued.warnings[fresh]
        _count(self.verdicts, self.forecasts, verdicts, silence, warm, source)
        self.stale += int(observed.stale.sum())
        if warnings.any():
            self.warnings += (warnings[:, None] >> np.arange(len(WARNINGS)) & 1).sum(axis=0)

        outcome = observed.origins.reading
        tallies = np.zeros((len(outcome), 1 + len(self.coverages)), np.int64)
        losses = np.zeros(len(outcome))
        for result in issued.results.values():
            loss, _, width, inside, published = result.scores
            _add_published(self.scores, tallies, losses, outcome, loss, width, inside, published)

        keys = {"fallback": FALLBACK}
        for answer in issued.answers:
            keys.setdefault("challenger" if answer.serves is False else "champion", answer.key)
        for pair, (one, other) in enumerate(PAIRS):
            if one in keys and other in keys:
                both = (issued.results[keys[role]].scores.loss for role in (one, other))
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
    for n in range(one.shape[0]):
        for h in range(one.shape[1]):
            if np.isfinite(one[n, h]) and np.isfinite(other[n, h]):
                sums[0] += one[n, h]
                sums[1] += other[n, h]
                sums[2] += 1
