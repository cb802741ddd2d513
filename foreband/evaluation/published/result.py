"""Holds the scores of published forecasts, and says in sentences what they show."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers
from foreband.evaluation.published.pairing import Findings, Terms
from foreband.evaluation.published.spool import SCHEDULES
from foreband.evaluation.published.sums import KEYS, Sums
from foreband.evaluation.scoring.baselines import NAIVE
from foreband.evaluation.scoring.compared import local_times, reference_coverage
from foreband.evaluation.scoring.judgement import (
    NEGLIGIBLE_CHANGE,
    SIGNIFICANCE,
    IntervalVerdict,
    change,
)
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.step import HOUR, milliseconds

OURS = "foreband"
"""The name of the forecasts that are judged, unless a backtest's file names several models."""


class Excerpt(NamedTuple):
    """The earliest forecast of each of a series' newest targets, for a chart."""

    name: str
    times: Integers
    quantiles: Floats
    actual: Floats


@dataclass(frozen=True, eq=False)
class Scored:
    """The scores of one kind of forecast."""

    kind: str
    terms: Terms
    settings: ForecastSettings
    """The settings of the first series, with the coverages that were scored."""
    sums: Sums
    findings: Findings
    period: tuple[int, int]
    """The first and the last target time, in milliseconds since 1970."""
    excerpts: list[Excerpt]

    @property
    def title(self) -> str:
        """The kind, as a heading."""
        return title_of(self.kind)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """This kind's rows of `Scorecard.scores`, without the column `kind`."""
        return self.sums.table()

    def by(self, by: str) -> pd.DataFrame:
        """Return the rows of one value of `by`, indexed by their key if any, and by forecast."""
        return self.scores[self.scores["by"] == by].set_index(
            [*filter(None, [KEYS[by]]), "forecast"]
        )

    @cached_property
    def opponents(self) -> list[str]:
        """The rivals, and then the naive forecast with the lowest MAE."""
        naive = self.by("all")["MAE"].filter(NAIVE)
        return [*self.terms.rivals, *([naive.idxmin()] if len(naive) else [])]

    @property
    def headline(self) -> pd.DataFrame:
        """The overall scores for printing, with a row for each forecast."""
        columns = ["MAE", "bias", "peak_MAE", "pinball", "loss", "coverage", "MAE_p", "loss_p"]
        return _shown(self.by("all")[columns])

    def beside(self, by: str) -> pd.DataFrame:
        """Return our scores for each key, beside the opponents' MAE, for printing.

        Series come with the worst first, by their MAE over that of the first opponent.
        """
        rows = self.by(by)
        table = rows.xs(self.terms.name, level=1)[["MAE", "bias", "peak_MAE", "loss", "coverage"]]
        table = _shown(table)
        for name in self.opponents:
            theirs = rows.xs(name, level=1)
            marks = np.select(
                [theirs["winner"] == name, theirs["winner"].notna()], ["lost", "won"], "-"
            )
            table = table.assign(**{f"MAE of {name}": theirs["MAE"], f"against {name}": marks})
        if by == "series" and self.opponents:
            ratios = table["MAE"] / table[f"MAE of {self.opponents[0]}"]
            return table.loc[ratios.sort_values(ascending=False, kind="stable").index]
        return table

    @property
    def legend(self) -> str:
        """A paragraph that explains the columns of `headline`."""
        text = (
            "MAE and bias are the median's mean absolute error and mean excess. Peak MAE is at "
            "each day's highest reading. A small p says that the difference from the first row is "
            "not chance."
        )
        return text + (
            " Loss is twice the pinball loss over the mean reading. Coverage is of the "
            f"{100 * reference_coverage(self.settings):.4g}% interval."
        ) * bool(self.terms.levels[1:])

    @cached_property
    def verdict(self) -> list[str]:
        """A sentence on each rival, on the best naive forecast, and on the interval."""
        sentences = [self._against(name) for name in self.opponents]
        if self.terms.levels[1:]:
            interval = IntervalVerdict(self.sums.counts, self.settings, self.sums.overlap)
            sentences.append(interval.sentence())
        return sentences

    def _against(self, name: str) -> str:
        overall, ours = self.by("all"), self.terms.name
        own, theirs = overall.loc[ours], overall.loc[name]
        who = "Foreband" if ours == OURS else f"The model {ours}"
        whom = name if name in self.terms.rivals else f"the best naive forecast ({name})"
        if not theirs["MAE"] > 0:
            doubt = " Check that it does not hold the readings." * (name in self.terms.rivals)
            return f"{who} cannot beat {whom}, which made no error.{doubt}"
        figures = f"its mean error (MAE) is {change(own['MAE'], theirs['MAE'])}"
        if theirs["loss"] > 0:
            figures += f", and its loss is {change(own['loss'], theirs['loss'])}"
            if pd.notna(theirs["winner"]) and not theirs["loss_p"] < SIGNIFICANCE:
                figures += " (the latter may be luck)"
        if pd.notna(theirs["winner"]):
            text = f"{who} {'beats' if theirs['winner'] == ours else 'does worse than'} {whom}"
            text += ", but only just" * bool(abs(theirs["MAE_ratio"] - 1) < NEGLIGIBLE_CHANGE)
        elif theirs["MAE_p"] >= SIGNIFICANCE:
            side = "ahead of" if own["MAE"] < theirs["MAE"] else "behind"
            text = f"{who} is {side} {whom} in mean error, but that may be luck"
        elif own["MAE"] == theirs["MAE"]:
            text = f"{who} is level with {whom}"
        else:
            text = f"The period is too short to tell {who.replace('The', 'the', 1)} from {whom}"
        text += f": {figures}."
        winners = self.by("series")["winner"].xs(name, level=1)
        if len(winners) > 1 and winners.notna().any():
            text += (
                f" It is clearly better on {(winners == ours).sum():,} of {len(winners):,} series, "
                f"and clearly worse on {(winners == name).sum():,}."
            )
        if (age := self.findings.ages[name] / self.sums.targets) >= milliseconds(
            self.settings.step
        ):
            text += f" The forecasts of {name} were {age / HOUR:.1f} hours older, on average."
        return text

    @property
    def notes(self) -> list[str]:
        """Sentences on what was scored, what was left out, and what was assumed."""
        return list(self._notes())

    def _notes(self) -> Iterator[str]:
        terms, findings, overall = self.terms, self.findings, self.by("all")
        first, last = local_times(np.array(self.period), self.settings)
        yield (
            f"{self.sums.targets:,} targets of {len(self.by('series')) // len(overall):,} series "
            f"were scored, from {first:%Y-%m-%d} to {last:%Y-%m-%d}, the same for every forecast. "
            f"Days and months are in {' and '.join(sorted(findings.zones))}."
        )
        if +findings.left_out:
            yield f"Of the other targets, {reasons(findings)}."
        if findings.late:
            yield f"{findings.late:,} of the scored targets are in schedules that came late."
        for name, has_levels in terms.rivals.items():
            if name in findings.ages:
                yield f"Each forecast meets the newest of {name} that was issued no later."
            else:
                yield (
                    f"{name} has no issue times, so it is taken to have been there at every one of "
                    "ours. If it was made earlier, that favours us; if later, it favours the rival."
                )
            if not has_levels and terms.levels[1:]:
                yield f"{name} has no interval at our coverages, so only its errors are compared."
        if terms.levels[1:] and any(terms.rivals.values()):
            levels = ", ".join(f"{level:g}" for level in terms.levels)
            yield f"Losses are over the quantiles that the forecasts have in common: {levels}."
        if not terms.has_naive:
            yield "The readings begin too late for naive forecasts; give earlier ones too."
        elif terms.levels[1:] and overall["pinball"].filter(NAIVE).isna().any():
            yield (
                "Some series have few readings before their first forecast. There a naive forecast "
                "has no interval, and repeats a shorter season until it has a whole one."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Scorecard:
    """The result of `foreband.score`.

    Its public attributes are the tables `scores` and `left_out`, and the sentences in `verdict` and
    `notes`. The others serve the command and its report, and may change.
    """

    kinds: list[Scored]
    remarks: list[str]
    """Sentences on how the inputs were read."""

    def __repr__(self) -> str:
        return f"<Scorecard: {' '.join(self.verdict)}>"

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each forecast and each part of the targets. All of a part's rows share them.

        kind                    "schedules", or "forecasts" for rolling ones.
        by                      "all", "series", "month" or "lead". It says which of the next three
                                is filled.
        series                  The name of the series.
        month                   The local month of the target, such as "2026-03".
        lead_hours              The time to the target from the gate, or else from `issued_at`.
        forecast                "foreband", a rival or a naive forecast.
        targets                 The number of scored targets.
        MAE, bias               The median's mean absolute error, and its mean excess over the
                                readings, in the series' units.
        pinball                 The mean pinball loss over the levels, in the series' units. This
                                and the next three are NaN for a forecast with no interval.
        loss                    Twice that over the mean absolute reading, averaged over series.
        coverage, width         The share of readings in the interval nearest to 90%, and its width.
        peak_MAE, peak_bias     The MAE and bias at the highest reading of each local day.
        MAE_ratio, loss_ratio   Foreband's score over this row's. Below 1, Foreband is better.
        MAE_p, loss_p           The p-value of that difference, by the Diebold-Mariano test.
        winner                  Which of the two has a significantly lower MAE, if either has. This
                                allows for the number of series, months or leads that are tested.
        """
        tables = {each.kind: each.scores for each in self.kinds}
        return pd.concat(tables, names=["kind"]).reset_index(0).reset_index(drop=True)

    @property
    def left_out(self) -> pd.DataFrame:
        """The number of `targets` of each `kind` that were not scored, for each `reason`."""
        rows = [(k.kind, *each) for k in self.kinds for each in (+k.findings.left_out).items()]
        return pd.DataFrame(rows, columns=["kind", "reason", "targets"])

    @property
    def verdict(self) -> list[str]:
        """Plain sentences on each rival, the best naive forecast and the interval."""
        return [self._of(each, text) for each in self.kinds for text in each.verdict]

    @property
    def notes(self) -> list[str]:
        """Plain sentences on what was scored, what was left out, and what was assumed."""
        return [self._of(each, text) for each in self.kinds for text in each.notes] + self.remarks

    def _of(self, scored: Scored, text: str) -> str:
        return f"{scored.title}: {text}" if self.kinds[1:] else text


def title_of(kind: str) -> str:
    """Return a kind of forecast as a heading."""
    return "Schedules" if kind == SCHEDULES else "Rolling forecasts"


def reasons(findings: Findings) -> str:
    """List the numbers of targets that were left out, each with its reason."""
    return "; ".join(f"{count:,} {why}" for why, count in (+findings.left_out).most_common())


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """Return scores with their coverage as text, and without columns that are empty."""
    table = table.assign(coverage=table["coverage"].map("{:.1%}".format, na_action="ignore"))
    table = table.dropna(axis=1, how="all").rename(columns=lambda name: name.replace("_", " "))
    return table.rename_axis(None)
