"""The `risk_state` study: states from multifractal spectra (Guo, Zhang and Liu 2022)."""

import numpy as np
import pandas as pd

from foreband.analysis.states.bars import changes, checked_bars, daily, indicators, trading_days
from foreband.analysis.states.multifractal import FEWEST_RETURNS, ORDERS, spectrum
from foreband.analysis.states.state_models import BASELINES, MODELS, score, walk_forward
from foreband.analysis.study import Chart, Section, Study
from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.reader import parse_time

_WINDOW = 110
"""The default window for daily rows: the number of returns in one of the paper's trading days."""
_FEWEST_TO_LEARN = 60
_FEWEST_TO_TEST = 20
_STATES = {False: "normal", True: "risk"}


def risk_state(
    prices: pd.Series | pd.DataFrame,
    *,
    window: int | None = None,
    ahead: int = 1,
    test_from: str | None = None,
    refit: int = 250,
    evening: str | None = None,
    differences: bool = False,
) -> Study:
    """Label each day `normal` or `risk`, and test whether technical indicators predict the label.

    The method is that of Guo, Zhang and Liu (2022). Multifractal detrended fluctuation analysis
    (Kantelhardt et al. 2002) gives each day a spectrum. A Gaussian mixture divides the days into
    two clusters by the spectrum's width and asymmetry, and the cluster with the wider spectra is
    `risk`. So the label comes from a model, and is not an observed fact.

    An SVM, a Twin SVM and three XGBoost classifiers then predict a later day's label at each close.
    Unlike the paper's, the test walks forward in time: the mixture and the classifiers are fitted
    only to what was known by then.

    Args:
        prices: The closing prices, indexed by local time. Or a table with the column `close` and
            any of `open`, `high`, `low`, `volume` and `settlement`. Rows that are less than a day
            apart are aggregated by trading day. Otherwise each row counts as a day.
        window: The number of newest returns from which a day's spectrum is computed, at least 40.
            By default they are the day's own returns, or the newest 110 if each day has one row.
        ahead: The number of days from a prediction to the day whose label it predicts.
        test_from: The first day on which predictions are made. By default, the later half of the
            days is tested.
        refit: The number of days after which everything is fitted anew.
        evening: The time at which a night session opens, such as "21:00". Rows from then on count
            for the next trading day. It is only for rows less than a day apart.
        differences: Whether to use price differences in place of log returns, which allows prices
            of zero or less.

    Returns:
        A `Study` with these tables:
        - `scores`: the F1 score, G-mean, recall, specificity, accuracy and Brier score of each
          classifier and of four baselines, with `risk` as the positive class.
        - `states`: the number of days in each state, and their mean spectrum and volatility.
        - `fits`: the share of `risk` days before and after each fit.
        - `features`: the importance of each indicator.
        - `spectrum`: the spectrum of the whole sample, which no prediction uses.
        Its `rows` has each tested day, with its own label (`state`, True for risk), the later label
        (`actual`) and each classifier's prediction.

    Raises:
        DataError: The prices have no usable closes or times, one is not positive without
            `differences`, or fewer than about 80 days have a spectrum and indicators.
        SettingsError: An option is out of range, or `test_from` leaves too few days to learn from
            or to test.

    Example:
        >>> walk = np.random.default_rng(0).normal(0, 0.01, 150).cumsum()
        >>> prices = pd.Series(np.exp(walk), pd.bdate_range("2024-01-01", periods=150))
        >>> study = risk_state(prices, window=40)
        >>> list(study["scores"].index[:5])
        ['svm', 'twin_svm', 'xgboost', 'weighted_xgboost', 'focal_xgboost']
        >>> len(study.rows), str(study.rows.index[0].date())
        (50, '2024-05-20')
    """
    limits = ("window", window, FEWEST_RETURNS), ("ahead", ahead, 1), ("refit", refit, 1)
    for name, value, least in limits:
        if value is not None and (not isinstance(value, int | np.integer) or value < least):
            raise SettingsError(f"--{name} must be a whole number, at least {least}")
    bars = checked_bars(prices)
    returns = changes(bars["close"], differences)
    if bars.index.to_series().diff().median() < pd.Timedelta(hours=22):
        days = trading_days(bars.index, evening)
    elif evening is not None:
        raise SettingsError("--evening is for rows that are less than a day apart; leave it out")
    else:
        days, window = bars.index.tz_localize(None), window or _WINDOW
    shapes = _spectrum_shapes(returns, days, window)
    features = indicators(daily(bars, days), differences).dropna()
    features = features[features.index.isin(shapes.index)].rename_axis("issued_at")
    shapes = shapes.loc[features.index]

    origins = range(_first_origin(features.index, test_from, ahead), len(features), refit)
    predictions, ranking = walk_forward(
        shapes[["width", "asymmetry"]].to_numpy(), features, origins, ahead
    )
    rows = shapes.join(predictions, how="right").rename_axis("issued_at")
    rows.insert(0, "target_time", rows.index.to_series().shift(-ahead))
    scores = score(predictions)
    sections = {
        "scores": Section(
            "Predicting the state",
            "Higher is better, except for brier. The last four rows are baselines.",
            scores,
            (Chart("bars", "Skill on later days", scores[["f1", "g_mean"]]),),
        ),
        "states": _states(rows),
        "fits": _fits(rows),
        "features": Section(
            "Features",
            "Share of a tree's gain, and of the fits that kept each.",
            ranking,
            shown=10,
        ),
        "spectrum": _whole_spectrum(returns),
    }
    summary = _summary(rows, scores, len(origins), ahead)
    if window and window > ahead * len(bars) / days.nunique():
        summary += " The windows of a day and its target overlap, which favours same_as_last."
    return Study("Risk states", summary, sections, rows)


def _spectrum_shapes(
    returns: pd.Series, days: pd.DatetimeIndex, window: int | None
) -> pd.DataFrame:
    """Return each day's spectrum width and asymmetry, and the volatility of its returns.

    A day is left out if it has too few returns, or if its price does not move.
    """
    places = pd.Series(np.arange(len(days))).groupby(days).agg(["min", "max"])
    values, found = returns.to_numpy(), {}
    for day, first, last in places.itertuples():
        start = last + 1 - window if window else first + 1
        if start > 0 and last + 1 - start >= FEWEST_RETURNS:
            seen = values[start : last + 1]
            shape = spectrum(seen)
            found[day] = shape.width, shape.asymmetry, seen.std()
    if not found and not window:
        raise DataError(
            f"no day has the {FEWEST_RETURNS} returns that a spectrum needs; "
            f"give --window {_WINDOW} to reach back over earlier days"
        )
    columns = ["width", "asymmetry", "volatility"]
    return pd.DataFrame(list(found.values()), pd.DatetimeIndex(list(found)), columns).dropna()


def _first_origin(days: pd.DatetimeIndex, test_from: str | None, ahead: int) -> int:
    """Return the position of the first day to predict from, with enough days on either side."""
    earliest, latest = _FEWEST_TO_LEARN + ahead - 1, len(days) - ahead - _FEWEST_TO_TEST
    if earliest > latest:
        raise DataError(
            f"{len(days)} days have a spectrum and indicators, and {len(days) + earliest - latest} "
            "are needed; give more rows, or a smaller --window or --ahead"
        )
    if test_from is None:
        return min(max(len(days) // 2, earliest), latest)
    first = int(days.searchsorted(parse_time(str(test_from)).tz_localize(None)))
    if not earliest <= first <= latest:
        raise SettingsError(
            "--test-from leaves too few days to learn from or to test; "
            f"choose from {days[earliest]:%Y-%m-%d} to {days[latest]:%Y-%m-%d}"
        )
    return first


def _summary(rows: pd.DataFrame, scores: pd.DataFrame, fits: int, ahead: int) -> str:
    actual = rows["actual"].dropna()
    text = (
        "The states are model-labelled, by a mixture of multifractal spectra, and are not observed "
        f"losses. {len(actual)} days from {rows.index[0]:%Y-%m-%d} were predicted {ahead} ahead "
        f"(fits: {fits}), and {actual.mean():.0%} came out as risk. The newest day, "
        f"{rows.index[-1]:%Y-%m-%d}, is labelled {_STATES[rows['state'].iloc[-1]]}. "
    )
    if actual.nunique() < 2:
        return text + "With one state alone, the scores say nothing."
    return text + " ".join(_verdict(scores[name]) for name in ("f1", "g_mean"))


def _verdict(scores: pd.Series) -> str:
    model, baseline = scores[list(MODELS)].idxmax(), scores[list(BASELINES)].idxmax()
    is_above = scores[model] > scores[baseline]
    return (
        f"By {scores.name}, the best model, {model} ({scores[model]:.2f}), "
        f"{'is above' if is_above else 'does not beat'} the baseline {baseline} "
        f"({scores[baseline]:.2f}){', which may be chance' if is_above else ''}."
    )


def _states(rows: pd.DataFrame) -> Section:
    named = rows.assign(state=rows["state"].map(_STATES))
    groups = named.groupby("state")
    table = groups[["width", "asymmetry", "volatility"]].mean()
    table.insert(0, "days", groups.size())
    by_day = named.pivot(columns="state", values="width")
    by_width = named.pivot(columns="state", values="asymmetry").set_axis(rows["width"])
    return Section(
        "The model-labelled states",
        "Means over the days predicted from. Volatility is per row.",
        table,
        (
            Chart("points", "Width of the spectrum", by_day, y="width"),
            Chart("points", "The two clusters", by_width, "width", "asymmetry"),
        ),
    )


def _fits(rows: pd.DataFrame) -> Section:
    table = rows.groupby("fitted_at").agg(
        days=("state", "size"),
        risk_before=("majority_probability", "first"),
        risk_after=("state", "mean"),
    )
    note = "Shares of days labelled risk. Where the first jumps, the clusters have changed."
    return Section("Fits", note, table, shown=12)


def _whole_spectrum(returns: pd.Series) -> Section:
    whole = spectrum(returns.to_numpy()[1:])
    columns = {"h": whole.hurst, "tau": whole.tau, "alpha": whole.alpha, "f": whole.dimension}
    table = pd.DataFrame(columns, pd.Index(ORDERS.astype(int), name="q"))
    return Section(
        "The whole sample's spectrum",
        f"A description, which no prediction uses. h spans {np.ptp(whole.hurst):.2f}, "
        f"and alpha {whole.width:.2f}.",
        table.loc[[-10, -5, -2, 0, 2, 5, 10]],
        (
            Chart("lines", "Generalised Hurst exponent", table[["h"]], "q", "h"),
            Chart("points", "Singularity spectrum", table.set_index("alpha")[["f"]], "alpha", "f"),
        ),
    )
