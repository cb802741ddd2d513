"""Normal and risk states from multifractal spectra (Guo, Zhang and Liu 2022)."""

import numpy as np
import pandas as pd

from foreband.analysis.states.bars import changes, checked_bars, daily, indicators, trading_days
from foreband.analysis.states.multifractal import FEWEST_RETURNS, ORDERS, spectrum
from foreband.analysis.states.state_models import BASELINES, MODELS, score, walk_forward
from foreband.analysis.study import Chart, Section, Study
from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.reader import parse_time

_WINDOW = 110
"""The returns in one of the paper's trading days."""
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
    """Label each day normal or risk by its spectrum, and test whether indicators foretell it.

    `prices` is indexed by local time. It is the closes, or has the column `close` and any of
    `open`, `high`, `low`, `volume` and `settlement`. Rows less than a day apart are summed up by
    trading day, and those from `evening` ("21:00") on count for the next. Else each row is a "day".

    A day's spectrum is of the `window` newest log returns (or `differences`): by default the day's
    own, or 110 if it has one row. Its label comes from a mixture model and is not an observed fact.
    The label `ahead` days on is predicted at each close from `test_from` (default: the later half).
    Every `refit` days, everything is fitted anew to what was known by then.

    The tables are `scores`, `states`, `fits`, `features` and `spectrum`. `rows` has each day.

    >>> walk = np.random.default_rng(0).normal(0, 0.01, 220).cumsum()
    >>> prices = pd.Series(np.exp(walk), pd.bdate_range("2024-01-01", periods=220))
    >>> float(risk_state(prices, window=40)["scores"].loc["coin_toss", "g_mean"])
    0.5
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
    shapes = _shapes(returns, days, window)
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


def _shapes(returns: pd.Series, days: pd.DatetimeIndex, window: int | None) -> pd.DataFrame:
    """A row for each day that has enough returns, and whose price moves."""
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
