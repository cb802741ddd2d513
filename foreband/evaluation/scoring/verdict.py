"""Sums up a backtest's first recipe in a few plain sentences.

The first says whether it beats the best naive forecast, by the Diebold-Mariano test. The second
says whether its interval has the promised coverage. If it has members, the next gives their
weights. The last gives advice, if there is any.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Literal

import numpy as np
import pandas as pd

from foreband.evaluation.scoring.baselines import NAIVE
from foreband.evaluation.scoring.compared import reference_coverage
from foreband.evaluation.scoring.judgement import (
    MIN_DISJOINT,
    NEGLIGIBLE_CHANGE,
    ROUNDS_TO_ZERO,
    SIGNIFICANCE,
    IntervalVerdict,
    change,
    percent,
)
from foreband.evaluation.scoring.misses import overlap
from foreband.evaluation.scoring.series_scores import series_scores
from foreband.evaluation.scoring.tally import Tally
from foreband.methods.scores import scores_of
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK
from foreband.tables.base.cells import listing

_EXCESS_MISS_RATIO = 2.0
"""The multiple of the nominal miss rate at which one series, month or hour is pointed out."""
_MIN_GROUP_READINGS = 40
"""The fewest readings of one series, month or hour with which its coverage is judged."""
_MAX_NEGATIVE_SHARE = 0.05
"""The share of negative lower bounds above which `--min 0` is suggested."""
_MOST_MEMBERS = 4
"""The most members that a sentence names."""
_NOTABLE_ABSENCE = 0.01
"""The share of forecasts from which a member must be absent for that to be pointed out."""

Skill = Literal["better", "worse", "unclear"]
"""The result of comparing the first recipe with the best naive forecast."""


class Verdict:
    """The judgement of a backtest's first recipe.

    `scores` is `Backtest.scores`, whose first row is that recipe, and whose column `p` tests it
    against each other row.
    """

    def __init__(self, tally: Tally, scores: pd.DataFrame, settings: ForecastSettings) -> None:
        self._tally, self._scores, self._settings = tally, scores, settings
        self._name, self._own = str(scores.index[0]), scores.iloc[0]
        self._sums, self._weights = tally.series.sum(), tally.weights[self._name]
        self._nominal = reference_coverage(settings)
        self._interval = IntervalVerdict(tally.counts, settings, overlap(settings))
        # Without a width, the naive forecasts' loss would flatter any interval.
        self._measure = "loss" if tally.naive_widths else "MAE"
        self._rivals = scores.loc[[name for name in NAIVE if name in scores.index]]
        self._naive = self._rivals.loc[self._rivals[self._measure].idxmin()]
        self._disjoint_forecasts = len(tally.losses) // overlap(settings)

    def sentences(self) -> list[str]:
        """Return sentences on skill, the interval and any members, and the most useful advice."""
        if not self._sums["known"]:
            return ["No forecast has a reading to be scored by; give an earlier --test-from."]
        weights = [self._on_weights()] if self._weights.has_members else []
        skill = self._on_skill() + self._on_closest()
        return [skill, self._interval.sentence(), *weights, *islice(self._advice(), 1)]

    @cached_property
    def _skill(self) -> Skill:
        """The comparison with the naive forecast, which is unclear unless it is significant."""
        ours, theirs = self._own[self._measure], self._naive[self._measure]
        if (
            self._measure == "MAE"
            or self._disjoint_forecasts < MIN_DISJOINT
            or not self._naive["p"] < SIGNIFICANCE
        ):
            return "unclear"
        return "better" if ours < theirs else "worse"

    def _on_skill(self) -> str:
        """Return the sentence that compares the loss and MAE with the best naive forecast."""
        who = "The fallback" if self._name == FALLBACK else f"The model {self._name}"
        if self._weights.has_members:
            others = [each for each in self._weights.members if each != self._name]
            who += f", combined with {_joined([*map(_named, others)])},"
        own, naive = self._own, self._naive
        rival = f"the best naive forecast ({naive.name})"
        if not naive["MAE"] > 0:
            return f"{who} cannot beat {rival}, which made no error."
        error = change(own["MAE"], naive["MAE"])
        if self._measure == "MAE" or not naive["loss"] > 0:
            return f"{who} has a mean error (MAE) that is {error}, beside {rival}."
        figures = f"its loss is {change(own['loss'], naive['loss'])}"
        if self._skill == "better" and own["MAE"] > (1 - NEGLIGIBLE_CHANGE) * naive["MAE"]:
            return (
                f"{who} beats {rival} mainly by its intervals: {figures}, but its mean error "
                f"(MAE) is {error}."
            )
        figures += f", and its mean error (MAE) is {error}"
        if self._skill == "better":
            return f"{who} beats {rival}: {figures}."
        if self._skill == "worse":
            return f"{who} does worse than {rival}: {figures}."
        if own["loss"] < (1 - ROUNDS_TO_ZERO) * naive["loss"]:
            return f"{who} is ahead of {rival}, but that may be luck: {figures}."
        return f"{who} is no better than {rival}: {figures}."

    def _on_closest(self) -> str:
        """Return a further sentence if a naive forecast besides the rival has a better median."""
        name = self._rivals["MAE"].idxmin()
        ours, theirs = self._own["MAE"], self._rivals["MAE"][name]
        if name == self._naive.name or theirs >= (1 - NEGLIGIBLE_CHANGE) * ours:
            return ""
        return f" But the mean error of {name} is {change(theirs, ours)} than its own."

    def _on_weights(self) -> str:
        """Return the sentence on the members' weights, which names those that were often absent."""
        means = self._weights.means
        weights = means["weight"].sort_values(ascending=False, kind="stable")
        shares = [f"{percent(share)} for {_named(name)}" for name, share in weights.items()]
        absences = [
            f"{name} was absent from {percent(share)} of the forecasts"
            for name, share in means["absent"].sort_values(ascending=False, kind="stable").items()
            if share >= _NOTABLE_ABSENCE
        ]
        absent = f"; {_joined(absences)}" if absences else ""
        return f"The mean weights are {_joined(shares)}{absent}."

    def _advice(self) -> Iterator[str]:
        """Yield sentences that say what looks wrong and what to try, the most useful first."""
        settings, sums = self._settings, self._sums
        if beyond := self._tally.beyond_limits:
            yield (
                f"Readings beyond --min or --max, which no forecast can reach: {beyond:,}; check "
                "the limits, and those readings."
            )
        if self._disjoint_forecasts < MIN_DISJOINT:
            yield (
                f"The test is too short to rely on, with under {MIN_DISJOINT} forecasts that do "
                "not overlap; try an earlier --test-from, a shorter --horizon or more data."
            )
        if self._interval.calibration in ("narrow", "wide") and settings.calibrator != "tracker":
            yield f"Try the default calibrator in place of --calibrator {settings.calibrator}."
        yield from self._on_other_models()
        is_unbounded = settings.min is None and not sums["negative readings"]
        if is_unbounded and sums["negative bounds"] > _MAX_NEGATIVE_SHARE * sums["known"]:
            share = percent(sums["negative bounds"] / sums["known"])
            yield f"No tested reading is negative, but {share} of lower bounds are; try --min 0."
        if self._own["MAE"] >= (1 - NEGLIGIBLE_CHANGE) * self._rivals["MAE"].min() > 0:
            trained = "a trained model, or " * (self._weights.members == [FALLBACK])
            yield (
                f"Its median gains little or nothing on a naive forecast; try {trained}a column "
                "that drives the series, with --known."
            )
        yield from self._on_series()
        yield from self._on_times()
        if self._interval.calibration == "narrow":
            yield (
                "Readings surprise it more than it allows for; try a column that explains them, "
                "with --known, or plan on a higher --coverage."
            )

    def _on_other_models(self) -> Iterator[str]:
        """Yield advice if another recipe, or the fallback, has a clearly lower loss."""
        loss, others = self._own["loss"], self._scores.loc[list(self._tally.recipes)[1:]]
        better = others[
            (others["loss"] < (1 - NEGLIGIBLE_CHANGE) * loss) & (others["p"] < SIGNIFICANCE)
        ]
        if len(better):
            name = better["loss"].idxmin()
            yield f"The loss of {name} is {change(better['loss'].min(), loss)}; prefer that model."
        if FALLBACK in self._tally.stages:
            untrained = scores_of(self._tally.stages[FALLBACK])["loss"]
            is_better = untrained < (1 - NEGLIGIBLE_CHANGE) * loss
            if is_better and self._weights.has_members:
                yield (
                    f"The loss of the fallback alone is {change(untrained, loss)}; try --model "
                    "fallback with no --member."
                )
            elif is_better:
                yield (
                    f"The fallback needs no training, and its loss is {change(untrained, loss)}; "
                    "try --model fallback, or train on more history."
                )

    def _on_series(self) -> Iterator[str]:
        """Yield advice on series that have far too little coverage, or lose to a naive forecast."""
        sums = self._tally.series.sort_index()
        if len(sums) < 2:
            return
        remedy = "try a backtest of each alone, and look for faults in its readings"
        short = self._undercovered(sums["active inside"], sums["active"], self._per_reading)
        if len(short):
            yield (
                f"The interval held only {percent(short.iloc[0])} for {short.index[0]!r}"
                + (f", and far too little for {len(short) - 1} more" if len(short) > 1 else "")
                + f"; {remedy if len(short) > 1 else remedy.replace('each', 'it')}."
            )
        ratios = series_scores(sums)["vs naive"]
        if self._measure == "loss" and len(lost := ratios[ratios > 1 + NEGLIGIBLE_CHANGE]):
            yield (
                f"A naive forecast did better on {len(lost)} of {len(sums)} series "
                f"({listing(lost.index, 3)}); {remedy}."
            )

    def _on_times(self) -> Iterator[str]:
        """Yield advice on the month, and the hour of the day, with far too little coverage."""
        months, hours = (
            self._tally.coverage[f"{each} of the target"][self._name] for each in ("month", "hour")
        )
        if months["all"].sum() < self._sums["known"]:
            return  # readings on a limit were left out of these, which is no fair count
        # Series miss together, so many of them make a month or an hour no longer.
        repeats = self._per_reading * len(self._tally.names)
        if len(months) > 1 and len(
            short := self._undercovered(months["inside"], months["all"], repeats)
        ):
            yield (
                f"In {short.index[0]:%B %Y} the interval held only {percent(short.iloc[0])}; "
                "look for a change there that a --known column could explain."
            )
        if len(hours) > 1 and len(
            short := self._undercovered(hours["inside"], hours["all"], repeats)
        ):
            yield (
                f"In the hour from {short.index[0]:02.0f}:00 the interval held only "
                f"{percent(short.iloc[0])}; leave a wider margin at that time of day."
            )

    @property
    def _per_reading(self) -> int:
        """The number of forecasts that have any one reading among their targets."""
        return len(self._settings.gate) or self._settings.horizon

    def _undercovered(self, inside: pd.Series, count: pd.Series, repeats: int) -> pd.Series:
        """Return the coverage of each group that misses far too often, lowest first.

        `inside` and `count` are numbers of targets by group. They count each independent reading
        `repeats` times.
        """
        shares = (inside / count)[count >= _MIN_GROUP_READINGS * repeats]
        expected = 1 - self._nominal
        # Of many groups, some miss more by chance alone.
        chance = 3 * np.sqrt(expected * self._nominal * repeats / count[shares.index])
        is_short = (1 - shares >= _EXCESS_MISS_RATIO * expected) & (1 - shares > expected + chance)
        return shares[is_short].sort_values(kind="stable")


def _named(member: object) -> str:
    return "the fallback" if member == FALLBACK else str(member)


def _joined(parts: list[str]) -> str:
    """Join the first few `parts` as a list in a sentence.

    >>> _joined(["a"]), _joined(["a", "b", "c"]), _joined(list("abcdef"))
    ('a', 'a, b and c', 'a, b, c and 3 more')
    """
    if len(parts) > _MOST_MEMBERS:
        parts = [*parts[: _MOST_MEMBERS - 1], f"{len(parts) - _MOST_MEMBERS + 1} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
