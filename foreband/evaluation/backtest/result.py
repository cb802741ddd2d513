"""Holds the result of a backtest, and makes its tables when they are first asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from foreband.arrays import Floats
from foreband.evaluation.backtest.forecasts import Forecasts
from foreband.evaluation.backtest.together import Reconciled
from foreband.evaluation.replay.run import Replay
from foreband.evaluation.scoring.compared import Compared, reference_coverage
from foreband.evaluation.scoring.excerpts import Excerpts
from foreband.evaluation.scoring.misses import DQ_COLUMNS, misses_of, overlap
from foreband.evaluation.scoring.outlooks import path_scores_of, total_scores
from foreband.evaluation.scoring.overloads import OverloadSums
from foreband.evaluation.scoring.series_scores import WORST, series_scores
from foreband.evaluation.scoring.tally import Tally
from foreband.evaluation.scoring.verdict import Verdict
from foreband.methods import scores
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.holiday_calendar import region_hint
from foreband.schemas.messages import Event
from foreband.schemas.model_events import ModelEvent
from foreband.tables.base.cells import listing

ALERTS, CHANCES = "Overload alerts, by feeder-day", "Chance of an overload"
"""The headings of two of the `further_scores`."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `foreband.backtest`: how well the forecasts of the test period did.

    The public attributes are these, and each documents its own columns:

    - `verdict` sums up the result in plain sentences.
    - `scores` compares each model with the naive forecasts.
    - `series` scores each series separately.
    - `weights` gives the mean weight of each member of the ensemble.
    - `forecasts` holds every forecast, beside the actual value.
    - `totals` holds the forecast sums and peaks, if `totals=True` was given.
    - `levels` scores each level of a `hierarchy`, if one was given.
    - `alerts`, `overload_scores` and `overload_reliability` score the warnings of overload, if any
      series has a limit.

    The others serve the command and its report, and may change. If several models were tested, only
    `scores`, `weights` and `forecasts` cover them all, and the rest describe the first. Each model
    is scored as the service would publish it, which is combined with the fallback and any members.
    "The interval" is the one whose nominal coverage is nearest to 90%.

    Example:
        A daily ramp with noise is easy to forecast better than by repeating the last value.

        >>> import numpy as np
        >>> import foreband
        >>> hours = pd.date_range("2026-01-01", periods=1000, freq="h")
        >>> noise = np.random.default_rng(0).normal(size=1000)
        >>> frame = pd.DataFrame({"load": 100 + hours.hour + noise}, index=hours)
        >>> result = foreband.backtest(frame, model="fallback", horizon=6, coverages=[0.9])
        >>> list(result.scores.index)
        ['fallback', 'seasonal naive', 'persistence', 'yesterday', 'last week']
        >>> result.scores["MAE"].idxmin()
        'fallback'
        >>> list(result.series.columns)
        ['vs naive', 'loss', 'MAE', 'coverage', 'width']
        >>> list(result.forecasts.columns)
        ['series', 'issued_at', 'target_time', 'horizon', 'actual', 'q0.05', 'q0.5', 'q0.95']
        >>> result.verdict[0].startswith("The fallback beats the best naive forecast")
        True
    """

    settings: ForecastSettings
    """The settings of the test, including a step that was inferred from the data."""
    tally: Tally
    """The sums over all shards, from which the scores are made."""
    excerpts: Excerpts
    """The forecasts that the report draws."""
    events: list[ModelEvent]
    """The retraining jobs and changes of role, as on the models topic. It needs retraining."""
    reconciled: Reconciled | None
    """The first recipe's results after reconciliation, or None without a hierarchy."""
    _forecasts: Forecasts | None
    _arrays: Compared | None
    _overloads: OverloadSums
    declared: tuple[Event, ...] = ()
    """The operators' events that the test allows for."""

    def __repr__(self) -> str:
        return f"<Backtest: {' '.join([self.summary, *self.verdict])}>"

    @property
    def summary(self) -> str:
        """A paragraph that says what was tested, and warns of anything that could mislead."""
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
        if self.declared:
            text += (
                f" Declared events: {len(self.declared):,}. Excluded readings are not scored, and "
                "the naive forecasts allow for outages and transfers too."
            )
        if extended := tally.extended:
            text += f" Schedules that reach beyond the horizon, for want of readings: {extended:,}."
        if not (tally.naive_widths or tally.beyond_limits):
            text += (
                " The naive forecasts had no errors before the test to give their intervals a "
                "width, so compare with them by MAE, or give a later --test-from."
            )
        return " ".join(filter(None, [text, region_hint(settings.country)]))

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """Every tested forecast, with a row for each series, origin and target.

        series       The name of the series.
        issued_at    The origin, which is the time of the newest reading used, in UTC.
        gate         The time at which a schedule was issued, in UTC. It needs `gate`.
        target_time  The time that is forecast, in UTC.
        horizon      The number of steps from the origin to the target.
        actual       The value in the data, or NaN if there is none or it is excluded.
        q0.05, ...   The quantile at each level, in the series' units. `q0.5` is the median.
        capacity     With any limits: the upper one at the target, or NaN if there is none.
        probability  The chance of a reading above it. `reverse_capacity` and `reverse_probability`
                     are the lower limit, with its sign, and the chance of a reading below it.
        level        The series' level in a `hierarchy`, if one was given. It is missing for a
                     series outside the hierarchy. The others' quantiles are reconciled.
        model        The name of the model, if several were tested.

        The whole table is read into memory. For a large fleet, pass `out` to `foreband.backtest`,
        which writes it a part at a time.
        """
        return pd.concat(self._kept.frames(), ignore_index=True)

    def forecast_parts(self) -> Iterator[pd.DataFrame]:
        """Yield the rows of `forecasts` in parts, without holding them all in memory."""
        return self._kept.frames()

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The scores over all series and horizons, with a row for each model and naive forecast.

        loss            Twice the mean pinball loss over the mean absolute actual value, averaged
                        over series. This is the weighted quantile loss, and lower is better.
        MAE, RMSE       The median's mean absolute and root mean squared error, in the data's units.
        MAPE            Its mean absolute error in percent, without actual values of zero.
        PICP            The share of actual values inside the interval, which is its coverage.
        PINAW           The interval's mean width over the range of its series' actual values.
        interval score  The width plus a penalty for each miss (Winkler 1972). Lower is better.
        AIS             The interval score times -2 (1 - nominal coverage). Higher is better.
        DS, ties        The share of medians that move in the right direction from the last reading,
                        and the share left out because the median or the actual value did not move.
        DM, p           The Diebold-Mariano statistic and p-value of the first row's loss against
                        this row's. DM is negative if the first row is better.
        DQ, DQ p        The dynamic quantile test at the first target. A small p-value means that
                        misses are predictable, or come at the wrong rate.

        The naive forecasts are "seasonal naive" and "persistence", and for steps under a day also
        "yesterday" and "last week", between which seasonal naive chooses before the test.

        A test is NaN if there were too few forecasts for it. With retraining, each trained model
        also has a row "NAME, not retrained". With a hierarchy, these scores are from before
        reconciliation.
        """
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
        """Plain sentences that judge the first model.

        The first compares it with the best naive forecast, and the second judges its interval. If
        there are members, the next gives their weights. The last says what to try, if anything
        looks wrong. If nothing could be scored, a single sentence says so.
        """
        return Verdict(self.tally, self.scores, self.settings).sentences()

    @cached_property
    def series(self) -> pd.DataFrame:
        """The first model's scores, indexed by series, with the highest `vs naive` first.

        vs naive  The loss over that of the series' best naive forecast. Below 1 is better.
        loss      The weighted quantile loss, as in `scores`.
        MAE       The median's mean absolute error, in the series' units.
        coverage  The share of actual values inside the interval.
        width     The interval's mean width, in the series' units.
        """
        return series_scores(self.tally.series)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The members' weights in the median, indexed by `model` and `member`.

        The fallback is a member of every model's ensemble, and so is the model itself.

        weight        The mean over all forecasts and their targets. A model's rows add up to 1.
        absent        The share of forecasts for which the member gave no usable answer, or one that
                      was distrusted.
        1 ahead, ...  The mean weight so many steps ahead, with a column for each band of horizons.
                      Schedules have none of these.

        With a hierarchy, the weights are from before reconciliation.
        """
        means = {name: each.means for name, each in self.tally.weights.items()}
        return pd.concat(means, names=["model"])

    @property
    def has_members(self) -> bool:
        """True if some model's ensemble is more than the fallback and a trained model."""
        return any(each.has_members for each in self.tally.weights.values())

    @property
    def shown_weights(self) -> pd.DataFrame:
        """The `weights` in percent for printing, which name the model only if there are several."""
        table = self.weights.map("{:.1%}".format).rename_axis([None, None])
        return table if len(self.tally.weights) > 1 else table.droplevel(0)

    @property
    def headline(self) -> pd.DataFrame:
        """The first table that the command prints: each model's loss, MAE, coverage and width."""
        known = self.tally.series["known"].sum() or float("nan")
        table = self.scores[["loss", "MAE", "PICP"]].rename(columns={"PICP": "coverage"})
        return _in_percent(table.assign(width=pd.Series(self.tally.widths) / known))

    @property
    def legend(self) -> str:
        """A paragraph that explains the columns of `headline`."""
        combined = " Each model is scored with its members, as one ensemble."
        return (
            "Loss scores the whole forecast, as a share of the mean reading. MAE is the median's "
            "mean error. Lower is better for both. Coverage and width are of the "
            f"{100 * reference_coverage(self.settings):.4g}% interval."
        ) + combined * self.has_members

    @property
    def worst(self) -> pd.DataFrame:
        """The first rows of `series` for printing, or no rows if there is only one series."""
        return _in_percent(self.series.head(WORST if len(self.series) > 1 else 0))

    @cached_property
    def misses(self) -> pd.DataFrame:
        """Each model's miss rates and dynamic quantile test, at the first and the last target."""
        return misses_of(self.tally.misses, self.settings)

    @cached_property
    def stages(self) -> pd.DataFrame:
        """The first recipe's scores after each stage, in the rows that `Replay.stages` names."""
        return _table(self.tally.stages)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The first model's forecasts of the sum and the peak over each forecast's targets.

        It is empty without the setting `totals`. The rows of all sums come before those of the
        peaks.

        series, issued_at, gate  These are as in `forecasts`.
        total                    The kind of total, which is "sum" or "peak".
        actual                   The total in the data, or NaN if any target has no value.
        q0.05, ...               The total's quantile at each level.
        """
        if not self.settings.totals:
            return pd.DataFrame()
        return pd.concat(self._kept.total_frames(), ignore_index=True)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The scores of the first model's reconciled forecasts, indexed by level of the hierarchy.

        Level 0 is the top. The table is empty without a hierarchy.

        series     The number of series at the level.
        loss       The weighted quantile loss after reconciliation.
        base loss  The loss before it, or NaN if no series at the level has readings of its own.
        change     The relative change in loss, on the forecasts that have both. -0.01 is 1% better.
        coverage   The share of actual values inside the interval, without those on `min` or `max`.
        """
        return self.reconciled.levels if self.reconciled else pd.DataFrame()

    @cached_property
    def alerts(self) -> pd.DataFrame:
        """The first model's alerts by feeder-day, indexed by `direction` and `threshold`.

        A series' local day is warned of if the chance of an overload at one of its steps reached
        the threshold before any overload of that day. The table is empty without limits.

        hits, misses         The number of days with an overload that were warned of, and were not.
        false alarms, quiet  The same for the days without an overload.
        lead hours           The hits' median time from the first warning to the first overload.
        """
        return self._overloads.alerts(self.settings)

    @cached_property
    def overload_scores(self) -> pd.DataFrame:
        """How well the chance of each forecast's likeliest step foretold an overload at any step.

        It is indexed by `direction`, and empty without limits.

        forecasts      The number of forecasts, or of schedules, with a limit and a reading.
        mean chance    Their mean chance.
        overloaded     The share of them that had an overload.
        Brier score    The chance's mean squared error. Lower is better.
        of a constant  The Brier score of each series' own share of overloads, known in hindsight.
        """
        return self._overloads.brier()

    @cached_property
    def overload_reliability(self) -> pd.DataFrame:
        """The first three columns of `overload_scores`, by `direction` and band of chance.

        The index level `from` is the band's lowest chance. If the chances are reliable,
        `overloaded` is near `mean chance`.
        """
        return self._overloads.reliability()

    @property
    def alert_verdict(self) -> list[str]:
        """A sentence for each direction on the alerts at the setting `capacity_alert`."""
        threshold, sentences = self.settings.capacity_alert, []
        for (direction, at), hits, misses, false, quiet, lead in self.alerts.itertuples():
            if at == threshold:
                kind = "an overload" if direction == "forward" else "a reverse overload"
                warned = f" Alerts at a chance of {100 * threshold:g}% "
                if hits + misses:
                    ahead = f" (a median of {lead:.3g} hours ahead)" if hits else ""
                    warned += f"warned of {hits:,}{ahead}, missed {misses:,}, and "
                sentences.append(
                    f"{hits + misses:,} of {hits + misses + false + quiet:,} feeder-days had "
                    f"{kind}.{warned}gave {false:,} false alarm{'s' * (false != 1)}."
                )
        return sentences

    @cached_property
    def further_scores(self) -> dict[str, pd.DataFrame]:
        """The first recipe's tables for overloads, totals, paths and a hierarchy, by heading.

        A table is left out if the settings did not ask for it.
        """
        found = {ALERTS: self.alerts, CHANCES: self.overload_scores}
        found |= {"Totals": total_scores(self.tally.totals)} if self.settings.totals else {}
        found["Dependence between steps"] = path_scores_of(self.tally.paths)
        found["Reconciled, by level"] = self.levels
        return {heading: table for heading, table in found.items() if len(table)}

    @property
    def arrays(self) -> Compared:
        """Every stage and naive forecast, as arrays.

        Raises `AttributeError` unless the backtest had only one shard.
        """
        if self._arrays is None:
            raise AttributeError("only a backtest of one shard keeps arrays; pass sharded=False")
        return self._arrays

    @property
    def first(self) -> Replay:
        """The first recipe's replay, from `arrays`."""
        return self.arrays.first

    @property
    def naive(self) -> dict[str, Floats]:
        """Each baseline's quantiles [origins, targets, levels] by name, from `arrays`."""
        return self.arrays.naive

    @property
    def actual(self) -> Floats:
        """The actual values [origins, targets], from `arrays`."""
        return self.arrays.actual

    @property
    def _kept(self) -> Forecasts:
        if self._forecasts is None:
            raise AttributeError("this backtest was told to keep no forecasts")
        return self._forecasts


def _in_percent(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its `coverage` as text, such as "90.3%"."""
    return table.assign(coverage=table["coverage"].map("{:.1%}".format, na_action="ignore"))


def _table(sums: dict[str, scores.Sums]) -> pd.DataFrame:
    """Turn score sums into a table, with a row for each name."""
    return pd.DataFrame(list(map(scores.scores_of, sums.values())), index=list(sums))
