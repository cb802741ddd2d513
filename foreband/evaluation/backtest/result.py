"""What a backtest found."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.backtest.forecasts import Forecasts
from foreband.evaluation.backtest.together import Reconciled
from foreband.evaluation.replay.run import Replay
from foreband.evaluation.scoring.compared import Compared, reference_coverage
from foreband.evaluation.scoring.excerpts import Excerpts
from foreband.evaluation.scoring.misses import DQ_COLUMNS, misses_of, overlap
from foreband.evaluation.scoring.outlooks import path_scores_of, total_scores
from foreband.evaluation.scoring.series_scores import WORST, series_scores
from foreband.evaluation.scoring.tally import Tally
from foreband.evaluation.scoring.verdict import Verdict
from foreband.methods import scores
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.model_events import ModelEvent
from foreband.tables.base.cells import listing
from foreband.tables.output.files import write_frames


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`verdict`, `scores`, `series`, `forecasts`, `totals` and `levels` are the public part."""

    settings: ForecastSettings
    tally: Tally
    excerpts: Excerpts
    events: list[ModelEvent]
    """With retraining: the jobs and the changes of role, as the models topic would have them."""
    reconciled: Reconciled | None
    """With a hierarchy: of the first recipe."""
    _forecasts: Forecasts | None
    _arrays: Compared | None

    def __repr__(self) -> str:
        return f"<Backtest: {' '.join([self.summary, *self.verdict])}>"

    @property
    def summary(self) -> str:
        """What was tested, and what would mislead."""
        settings, tally = self.settings, self.tally
        issued = pd.to_datetime(tally.issued.index, unit="ms", utc=True)
        issued = issued.tz_convert(settings.timezone)
        what, reach = "forecasts", f"{settings.horizon} steps of {settings.step} ahead"
        if settings.gate:
            what, reach = "schedules", f"at {' and '.join(settings.gate)} for the next day"
        text = (
            f"{int(tally.issued.sum()):,} {what} of {len(tally.names)} series "
            f"({listing(tally.names, 5)}), issued from "
            f"{issued.min():%Y-%m-%d} to {issued.max():%Y-%m-%d}, {reach}. "
            f"Times are in {settings.timezone}."
        )
        if self.reconciled:
            text += " The first scores are from before reconciliation."
        if extended := tally.extended:
            text += f" Schedules that reach beyond the horizon, for want of readings: {extended:,}."
        if not (tally.naive_widths or tally.beyond_limits):
            text += (
                " The naive forecasts had no errors before the test to give their intervals a "
                "width, so compare with them by MAE, or give a later --test-from."
            )
        return text

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """A row for each series, origin and horizon. Several recipes add a `model` column."""
        return pd.concat(self._kept.frames(), ignore_index=True)

    def write_forecasts(self, path: Path) -> None:
        """Write `forecasts` a part at a time."""
        write_frames(self._kept.frames(), path)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each recipe and naive forecast, with a test of the first recipe against it."""
        losses = self.tally.losses.sort_index().to_numpy().T
        tests = [
            scores.diebold_mariano(losses[0] - each, overlap(self.settings)) for each in losses
        ]
        table = _table(self.tally.scores).assign(
            DM=[test.statistic for test in tests], p=[test.p_value for test in tests]
        )
        return table.join(self.misses.loc[1][DQ_COLUMNS])

    @cached_property
    def verdict(self) -> list[str]:
        """Plain sentences on the first recipe: its skill, its intervals, and what to try."""
        return Verdict(self.tally, self.scores, self.settings).sentences()

    @cached_property
    def series(self) -> pd.DataFrame:
        """The first recipe's scores for each series, worst first."""
        return series_scores(self.tally.series)

    @property
    def headline(self) -> pd.DataFrame:
        """The four scores that people read first."""
        known = self.tally.series["known"].sum() or float("nan")
        table = self.scores[["loss", "MAE", "PICP"]].rename(columns={"PICP": "coverage"})
        return _in_percent(table.assign(width=pd.Series(self.tally.widths) / known))

    @property
    def legend(self) -> str:
        """What the columns of `headline` mean."""
        return (
            "Loss scores the whole forecast, as a share of the mean reading. MAE is the median's "
            "mean error. Lower is better for both. Coverage and width are of the "
            f"{100 * reference_coverage(self.settings):.4g}% interval."
        )

    @property
    def worst(self) -> pd.DataFrame:
        """The first rows of `series`, or none if there is only one series."""
        return _in_percent(self.series.head(WORST if len(self.series) > 1 else 0))

    @cached_property
    def misses(self) -> pd.DataFrame:
        """The dynamic-quantile test of each forecast, at its first target and its last."""
        return misses_of(self.tally.misses, self.settings)

    @cached_property
    def stages(self) -> pd.DataFrame:
        """The first recipe's scores after each stage."""
        return _table(self.tally.stages)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """With `totals`: a row for the sum and one for the peak of each forecast."""
        if not self.settings.totals:
            return pd.DataFrame()
        return pd.concat(self._kept.total_frames(), ignore_index=True)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """With a hierarchy: how the first recipe's reconciled forecasts did at each level."""
        return self.reconciled.levels if self.reconciled else pd.DataFrame()

    @cached_property
    def further_scores(self) -> dict[str, pd.DataFrame]:
        """By heading: the first recipe's scores for whatever else the settings asked for."""
        found = {"Totals": total_scores(self.tally.totals)} if self.settings.totals else {}
        found["Dependence between steps"] = path_scores_of(self.tally.paths)
        found["Reconciled, by level"] = self.levels
        return {heading: table for heading, table in found.items() if len(table)}

    @property
    def arrays(self) -> Compared:
        """Every stage and naive forecast. Only a backtest of one shard has them."""
        if self._arrays is None:
            raise AttributeError("only a backtest of one shard keeps arrays; pass sharded=False")
        return self._arrays

    @property
    def first(self) -> Replay:
        return self.arrays.first

    @property
    def naive(self) -> dict[str, Floats]:
        return self.arrays.naive

    @property
    def actual(self) -> Floats:
        return self.arrays.actual

    @property
    def _kept(self) -> Forecasts:
        if self._forecasts is None:
            raise AttributeError("this backtest was told to keep no forecasts")
        return self._forecasts


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(coverage=table["coverage"].map("{:.1%}".format, na_action="ignore"))


def _table(sums: dict[str, scores.Sums]) -> pd.DataFrame:
    return pd.DataFrame(list(map(scores.scores_of, sums.values())), index=list(sums))
