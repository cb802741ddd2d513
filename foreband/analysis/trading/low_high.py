"""The `low_high` study: a forecast of a period's lowest and highest price, and its backtest."""

from collections import Counter
from datetime import datetime

import numpy as np
import pandas as pd

from foreband.analysis.checks import finite, first_tested
from foreband.analysis.study import Chart, Section, Study
from foreband.analysis.trading.band_model import LEAST_PERIODS, Band, forecast_band
from foreband.arrays import Floats
from foreband.methods.scores import diebold_mariano
from foreband.schemas.errors import DataError, SettingsError

_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q"}
_MODEL, _LAST, _CENTRED = "interval-boosting", "last band", "last range about the close"
_LEAST_TESTED = 12


def low_high(
    prices: pd.Series | pd.DataFrame,
    *,
    target: str | None = None,
    period: str = "month",
    horizon: int = 1,
    test_from: str | datetime | None = None,
) -> Study:
    """Forecast the lowest and the highest price of a coming period, and backtest that forecast.

    The method is the two-stage interval boosting of Huang, Sun and Wang (2021), which models a
    period's midpoint and range together. Vector boosting selects among the lags of other series,
    and nested regressions are then averaged. The low and the high are point forecasts: the band
    between them is not a prediction interval, and has no coverage.

    The model is refitted for each tested period, to what was known at its origin. Unlike the paper,
    it also reads each period's close and takes no logarithms, so prices may be negative.

    Args:
        prices: A series or a table of prices, indexed by time, with several rows in each period.
        target: The column to forecast, by default the first. The other columns are drivers, which
            the model may use at up to 12 lags.
        period: The period whose low and high are forecast: "day", "week", "month" or "quarter". An
            unfinished last period is left out.
        horizon: The number of periods from the origin to the period that is forecast.
        test_from: The time from which periods are tested. By default, the last 25% of them are. The
            test starts later if that would leave fewer than 48 periods up to its first origin.

    Returns:
        A `Study` with these tables:
        - `next`: the forecast `low` and `high` of the period that is `horizon` periods after the
          last whole one.
        - `scores`: the errors of the model and of two naive forecasts, with the p-value of a
          Diebold-Mariano test against the model.
        - `drivers`: the share of origins at which boosting chose each driver and lag.
        Its `rows` has each tested period's actual and forecast low and high.

    Raises:
        DataError: The prices are not numbers indexed by time, `target` is missing or never varies
            within a period, or there are too few periods. At least 12 must be left to test.
        SettingsError: `period` or `horizon` is invalid.

    Example:
        >>> days = pd.date_range("2020-01-01", "2024-12-31")
        >>> walk = 100 + np.random.default_rng(0).normal(size=len(days)).cumsum()
        >>> study = low_high(pd.Series(walk, days), period="month", test_from="2024-01-01")
        >>> print(study["next"].round())  # doctest: +NORMALIZE_WHITESPACE
                     low  high
        period
        2025-01-01  58.0  66.0
        >>> len(study.rows)
        12
    """
    if period not in _PERIODS:
        raise SettingsError(f"period is one of {', '.join(_PERIODS)}, not {period!r}")
    if not isinstance(horizon, int | np.integer) or horizon < 1:
        raise SettingsError(f"horizon is a count of periods from 1, not {horizon!r}")
    frame = _target_first(prices, target)
    periods, candles = _candles(frame, _PERIODS[period])
    starts = periods.to_timestamp().rename("period")
    cut = max(first_tested(starts, test_from), LEAST_PERIODS + horizon - 1)
    if len(starts) < cut + _LEAST_TESTED:
        raise DataError(
            f"there are {len(starts)} whole {period}s, and {cut + _LEAST_TESTED} are needed, the "
            f"last {_LEAST_TESTED} to test on; give more rows or test from an earlier time"
        )
    if not (candles[:, 0, 1] > 0).any():
        raise DataError(
            f"{frame.columns[0]!r} never varies within a {period}; "
            "give finer rows or a longer period"
        )

    origins = np.arange(cut - horizon, len(starts) - horizon)
    bands = [forecast_band(candles[: origin + 1], horizon) for origin in origins]
    middle, span, close = candles[:, 0].T
    actual = _bounds(middle, span)[cut:]
    forecasts = {
        _MODEL: np.array([band[:2] for band in bands]),
        _LAST: _bounds(middle, span)[origins],
        _CENTRED: _bounds(close, span)[origins],
    }
    scored = np.isfinite(actual + forecasts[_MODEL]).all(axis=1)
    if scored.sum() < _LEAST_TESTED // 2:
        raise DataError(f"too many {period}s of {frame.columns[0]!r} have no price to test on")
    scores = _scores({k: each[scored] for k, each in forecasts.items()}, actual[scored], horizon)
    rows = pd.DataFrame(
        np.hstack([actual, forecasts[_MODEL]]),
        starts[cut:],
        ["low", "high", "forecast low", "forecast high"],
    )
    coming = forecast_band(candles, horizon)
    start = pd.DatetimeIndex([_later(periods, horizon)], name="period")
    ratios = scores["MAE"][_MODEL] / scores["MAE"]
    summary = (
        f"The low and high of {frame.columns[0]} in {scored.sum():,} {period}s from "
        f"{starts[cut]:%Y-%m-%d}, each forecast {horizon} ahead. The bounds' error is "
        f"{ratios[_LAST]:.2f} times that of the {_LAST}, and {ratios[_CENTRED]:.2f} times that of "
        f"the {_CENTRED}."
    )
    sections = {
        "next": Section(
            "The next band",
            "A forecast of the extremes themselves. It is no interval, and has no coverage.",
            pd.DataFrame([coming[:2]], start, ["low", "high"]),
        ),
        "scores": Section(
            "Scores",
            "MAE is that of both bounds. A small DM p says that it differs from the model's.",
            scores,
            (Chart("lines", "The band and its forecast", rows),),
        ),
        "drivers": Section(
            "Drivers",
            "The share of origins at which boosting chose each. Lag 0 is the origin's own period.",
            _drivers(bands, frame.columns),
            shown=10,
        ),
    }
    return Study("Low and high", summary, sections, rows)


def _target_first(prices: pd.Series | pd.DataFrame, target: str | None) -> pd.DataFrame:
    """Return the prices as floats in local time order, with the target as the first column.

    Rows before the target's first price and after its last are dropped.
    """
    if isinstance(prices, pd.Series):
        prices = prices.to_frame("series" if prices.name is None else prices.name)
    if not isinstance(prices, pd.DataFrame) or not isinstance(prices.index, pd.DatetimeIndex):
        raise DataError("low_high takes a series or a frame whose index holds times")
    if prices.empty or prices.columns.has_duplicates:
        raise DataError("low_high needs some prices, and a name of its own for each column")
    if target is not None and target not in prices:
        raise DataError(f"there is no column {target!r}, only: {', '.join(map(str, prices))}")
    names = sorted(prices.columns, key=lambda name: name != target)
    frame = pd.DataFrame({name: finite(prices[name]) for name in names}).sort_index()
    if (priced := frame.iloc[:, 0].dropna().index).nunique() < 2:
        raise DataError(f"{names[0]!r} has no prices")
    return frame[(frame.index >= priced[0]) & (frame.index <= priced[-1])].tz_localize(None)


def _candles(frame: pd.DataFrame, frequency: str) -> tuple[pd.PeriodIndex, Floats]:
    """Return the periods that have ended, and their candles.

    The candles are [periods, columns, (midpoint, range, close)]. A period has ended if the next
    row, at the usual spacing, would fall after it.
    """
    times = pd.DatetimeIndex(frame.index)
    following = times[-1] + times.unique().to_series().diff().median()
    trades_on_weekends = (times.day_of_week >= 5).any()
    if not trades_on_weekends:
        following = pd.offsets.BDay().rollforward(following)
    periods = pd.period_range(times[0], times[-1], freq=frequency)
    periods = periods[periods < following.to_period(frequency)]
    if frequency == "D" and not trades_on_weekends:
        periods = periods[periods.day_of_week < 5]
    groups = frame.groupby(times.to_period(frequency))
    low, high, close = (groups.agg(how).reindex(periods) for how in ("min", "max", "last"))
    return periods, np.stack([(low + high) / 2, high - low, close], axis=2)


def _later(periods: pd.PeriodIndex, horizon: int) -> pd.Timestamp:
    """Return the start of the period `horizon` after the last, skipping weekends without trade."""
    if periods.freqstr == "D" and (periods.day_of_week < 5).all():
        return periods[-1].start_time + pd.offsets.BDay(horizon)
    return (periods[-1] + horizon).start_time


def _bounds(middle: Floats, span: Floats) -> Floats:
    return np.column_stack([middle - span / 2, middle + span / 2])


def _scores(forecasts: dict[str, Floats], actual: Floats, horizon: int) -> pd.DataFrame:
    """Score each forecast by the absolute errors of its bounds, and the paper's squared errors."""
    ours, rows = abs(forecasts[_MODEL] - actual).mean(axis=1), {}
    for name, forecast in forecasts.items():
        errors = forecast - actual
        rows[name] = {
            "MAE": abs(errors).mean(),
            "low MAE": abs(errors[:, 0]).mean(),
            "high MAE": abs(errors[:, 1]).mean(),
            "midpoint MSE": (errors.mean(axis=1) ** 2).mean(),
            "range MSE": (np.diff(errors) ** 2).mean(),
            "DM p": diebold_mariano(ours - abs(errors).mean(axis=1), horizon).p_value,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecast")


def _drivers(bands: list[Band], names: pd.Index) -> pd.DataFrame:
    counts = Counter(driver for band in bands for driver in band.drivers).most_common()
    rows = [(names[column], lag, count / len(bands)) for (column, lag), count in counts]
    return pd.DataFrame(rows, columns=["driver", "lag", "chosen"])
