"""A backtest in two or three plain sentences. All are about its first recipe."""

from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from foreband.evaluation.scoring.baselines import NAIVE
from foreband.evaluation.scoring.compared import reference_coverage
from foreband.evaluation.scoring.misses import overlap
from foreband.evaluation.scoring.series_scores import series_scores
from foreband.evaluation.scoring.tally import Tally
from foreband.methods.scores import diebold_mariano, scores_of
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK
from foreband.tables.base.cells import listing

_SIGNIFICANCE = 0.05
_SMALL = 0.03
"""A relative difference in loss or MAE that is not worth a word."""
_SAME = 0.005
"""One that rounds to 0%."""
_SLACK = 0.3
"""An interval holds if its misses are within this share of what they should be: 87 to 93%."""
_FAR_OFF = 2.0
"""One series, month or hour stands out if it has so many times the misses that it should."""
_FEW = 10
"""Forecasts that do not overlap. With fewer, a test is too short to vouch for anything."""
_ENOUGH = 40
"""Readings of one series, month or hour, before its coverage is remarked on."""
_OFTEN = 0.05

Skill = Literal["better", "worse", "unclear"]
Holding = Literal["holds", "enough", "narrow", "wide", "unclear"]


class Verdict:
    """`scores` is the backtest's table, with its tests of the first row against the others."""

    def __init__(self, tally: Tally, scores: pd.DataFrame, settings: ForecastSettings) -> None:
        self._tally, self._scores, self._settings = tally, scores, settings
        self._name, self._own = str(scores.index[0]), scores.iloc[0]
        self._sums = tally.series.sum()
        self._nominal = reference_coverage(settings)
        # Without a width, the naive forecasts' loss would flatter any interval.
        self._measure = "loss" if tally.naive_widths else "MAE"
        self._naive = scores.loc[scores.loc[list(NAIVE), self._measure].idxmin()]
        self._stretches = len(tally.losses) // overlap(settings)

    def sentences(self) -> list[str]:
        """Against naive, then the intervals, then the first thing that looks wrong, if any does."""
        if not self._sums["known"]:
            return ["No forecast has a reading to be scored by; give an earlier --test-from."]
        advice = next(self._advice(), None)
        return [self._on_skill(), self._on_intervals(), *([advice] if advice else [])]

    @cached_property
    def _skill(self) -> Skill:
        ours, theirs = self._own[self._measure], self._naive[self._measure]
        if self._measure == "MAE" or self._stretches < _FEW or not self._naive["p"] < _SIGNIFICANCE:
            return "unclear"
        return "better" if ours < theirs else "worse"

    def _on_skill(self) -> str:
        who = "The fallback" if self._name == FALLBACK else f"The model {self._name}"
        own, naive = self._own, self._naive
        rival = f"the best naive forecast ({naive.name})"
        if not naive["MAE"] > 0:
            return f"{who} cannot beat {rival}, which made no error."
        error = _change(own["MAE"], naive["MAE"])
        if self._measure == "MAE" or not naive["loss"] > 0:
            return f"{who} has a mean error (MAE) that is {error}, beside {rival}."
        figures = f"its loss is {_change(own['loss'], naive['loss'])}"
        if self._skill == "better" and own["MAE"] > (1 - _SMALL) * naive["MAE"]:
            return (
                f"{who} beats {rival} mainly by its intervals: {figures}, but its mean error "
                f"(MAE) is {error}."
            )
        figures += f", and its mean error (MAE) is {error}"
        if self._skill == "better":
            return f"{who} beats {rival}: {figures}."
        if self._skill == "worse":
            return f"{who} does worse than {rival}: {figures}."
        if own["loss"] < (1 - _SAME) * naive["loss"]:
            return f"{who} is ahead of {rival}, but that may be luck: {figures}."
        return f"{who} is no better than {rival}: {figures}."

    def _coverage(self, among: str) -> float:
        """Of the `known` readings, or of the `active` ones."""
        return float(self._sums[f"{among} inside"] / self._sums[among])

    def _holding_among(self, among: str) -> Holding:
        gap = self._coverage(among) - self._nominal
        if abs(gap) <= _SLACK * (1 - self._nominal) + 1e-9:
            return "holds"
        # A bound on a limit cannot miss, so a true interval holds more than its share there.
        if gap > 0 and self._sums["active resting"] > gap / 2 * self._sums[among]:
            return "enough"
        # Misses come in runs and in many series at once, so they are tested as losses are.
        counts = self._tally.counts.sort_index()
        surplus = (counts[f"{among} inside"] - self._nominal * counts[among])[counts["known"] > 0]
        p = diebold_mariano(surplus.to_numpy(), overlap(self._settings)).p_value
        if surplus.nunique() == 1:  # which leaves that test no variance to go by
            p = (self._nominal if gap > 0 else 1 - self._nominal) ** self._stretches
        return "unclear" if not p < _SIGNIFICANCE else "narrow" if gap < 0 else "wide"

    @cached_property
    def _holding(self) -> Holding:
        overall = self._holding_among("known")
        if overall == "narrow" or self._sums["active"] == self._sums["known"]:
            return overall
        if not self._sums["active"]:
            return "enough" if self._coverage("known") >= self._nominal else overall
        return self._holding_among("active")

    def _on_intervals(self) -> str:
        interval, overall = f"Its {100 * self._nominal:.4g}% interval", self._coverage("known")
        held = f"held {_percent(overall)} of the readings"
        active = self._coverage("active") if self._sums["active"] else overall
        if _percent(active) != _percent(overall):
            is_zero = not self._settings.min and self._settings.max is None
            resting = "zero" if is_zero else "on a limit"
            held += f", and {_percent(active)} of those not forecast to be {resting}"
        return {
            "holds": f"{interval} is about right: it {held}.",
            "enough": f"{interval} is wide enough: it {held}.",
            "narrow": f"{interval} is too narrow: it {held}.",
            "wide": f"{interval} is more cautious than it needs to be: it {held}.",
            "unclear": f"{interval} {held}, which is off the mark but may be chance.",
        }[self._holding]

    def _advice(self) -> Iterator[str]:
        """What looks wrong and what to try, the most useful first."""
        settings, sums = self._settings, self._sums
        if beyond := self._tally.beyond_limits:
            yield (
                f"Readings beyond --min or --max, which no forecast can reach: {beyond:,}; check "
                "the limits, and those readings."
            )
        if self._stretches < _FEW:
            yield (
                f"The test is too short to rely on, with under {_FEW} forecasts that do not "
                "overlap; try an earlier --test-from, a shorter --horizon or more data."
            )
        if self._holding in ("narrow", "wide") and settings.calibrator != "tracker":
            yield f"Try the default calibrator in place of --calibrator {settings.calibrator}."
        yield from self._on_rivals()
        is_unbounded = settings.min is None and not sums["negative readings"]
        if is_unbounded and sums["negative bounds"] > _OFTEN * sums["known"]:
            share = _percent(sums["negative bounds"] / sums["known"])
            yield f"No tested reading is negative, but {share} of lower bounds are; try --min 0."
        if self._own["MAE"] >= (1 - _SMALL) * self._naive["MAE"] > 0:
            trained = "a trained model, or " * (self._name == FALLBACK)
            yield (
                f"Its median gains little or nothing on a naive forecast; try {trained}a column "
                "that drives the series, with --known."
            )
        yield from self._on_series()
        yield from self._on_times()
        if self._holding == "narrow":
            yield (
                "Readings surprise it more than it allows for; try a column that explains them, "
                "with --known, or plan on a higher --coverage."
            )

    def _on_rivals(self) -> Iterator[str]:
        loss, others = self._own["loss"], self._scores.loc[list(self._tally.recipes)[1:]]
        better = others[(others["loss"] < (1 - _SMALL) * loss) & (others["p"] < _SIGNIFICANCE)]
        if len(better):
            name = better["loss"].idxmin()
            yield f"The loss of {name} is {_change(better['loss'].min(), loss)}; prefer that model."
        if FALLBACK in self._tally.stages:
            untrained = scores_of(self._tally.stages[FALLBACK])["loss"]
            if untrained < (1 - _SMALL) * loss:
                yield (
                    f"The fallback needs no training, and its loss is {_change(untrained, loss)}; "
                    "try --model fallback, or train on more history."
                )

    def _on_series(self) -> Iterator[str]:
        sums = self._tally.series.sort_index()
        if len(sums) < 2:
            return
        remedy = "try a backtest of each alone, and look for faults in its readings"
        short = self._far_off(sums["active inside"], sums["active"], self._per_reading)
        if len(short):
            yield (
                f"The interval held only {_percent(short.iloc[0])} for {short.index[0]!r}"
                + (f", and far too little for {len(short) - 1} more" if len(short) > 1 else "")
                + f"; {remedy if len(short) > 1 else remedy.replace('each', 'it')}."
            )
        ratios = series_scores(sums)["vs naive"]
        if self._measure == "loss" and len(lost := ratios[ratios > 1 + _SMALL]):
            yield (
                f"A naive forecast did better on {len(lost)} of {len(sums)} series "
                f"({listing(lost.index, 3)}); {remedy}."
            )

    def _on_times(self) -> Iterator[str]:
        months, hours = (
            self._tally.coverage[f"{each} of the target"][self._name] for each in ("month", "hour")
        )
        if months["all"].sum() < self._sums["known"]:
            return  # readings on a limit were left out of these, which is no fair count
        # Series miss together, so many of them make a month or an hour no longer.
        repeats = self._per_reading * len(self._tally.names)
        if len(months) > 1 and len(
            short := self._far_off(months["inside"], months["all"], repeats)
        ):
            yield (
                f"In {short.index[0]:%B %Y} the interval held only {_percent(short.iloc[0])}; "
                "look for a change there that a --known column could explain."
            )
        if len(hours) > 1 and len(short := self._far_off(hours["inside"], hours["all"], repeats)):
            yield (
                f"In the hour from {short.index[0]:02.0f}:00 the interval held only "
                f"{_percent(short.iloc[0])}; leave a wider margin at that time of day."
            )

    @property
    def _per_reading(self) -> int:
        """How many forecasts each reading is the target of."""
        return len(self._settings.gate) or self._settings.horizon

    def _far_off(self, inside: pd.Series, count: pd.Series, repeats: int) -> pd.Series:
        """The coverages that stand out, lowest first. A reading is counted `repeats` times."""
        shares = (inside / count)[count >= _ENOUGH * repeats]
        expected = 1 - self._nominal
        # Of many groups, some miss more by chance alone.
        chance = 3 * np.sqrt(expected * self._nominal * repeats / count[shares.index])
        is_short = (1 - shares >= _FAR_OFF * expected) & (1 - shares > expected + chance)
        return shares[is_short].sort_values(kind="stable")


def _change(ours: float, theirs: float) -> str:
    """
    >>> _change(58, 100), _change(100.2, 100), _change(130, 100), _change(450, 100)
    ('42% lower', 'the same', '30% higher', '4.5 times as high')
    """
    ratio = ours / theirs
    if ratio >= 2:
        return f"{ratio:,.1f} times as high"
    if abs(ratio - 1) < _SAME:
        return "the same"
    return f"{_percent(abs(ratio - 1))} {'lower' if ratio < 1 else 'higher'}"


def _percent(share: float) -> str:
    """Whole, unless that would make nearly all into all."""
    return f"{int(1000 * share) / 1000:.1%}" if 0.99 < share < 1 else f"{share:.0%}"
