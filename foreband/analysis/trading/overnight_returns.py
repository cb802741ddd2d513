"""The `overnight` study: are returns earned while the market is closed, or while it is open?"""

import math

import numpy as np
import pandas as pd

from foreband.analysis.records.tagging import join_names
from foreband.analysis.study import Chart, Section, Study
from foreband.analysis.trading.anomalies import (
    LONG_LOW,
    averages_of,
    market_return,
    newest,
    signals_of,
)
from foreband.analysis.trading.cross_sections import (
    LEAST_MONTHS,
    SPARE,
    long_short,
    monthly_slopes,
    newey_west,
    per_hour,
)
from foreband.analysis.trading.quotes import (
    PARTS,
    Fields,
    by_month,
    compounded,
    factor_returns,
    fields_of,
    split_returns,
)
from foreband.schemas.errors import SettingsError

_ALL = "(mean of all)"
_STALE_PERCENT = 20
"""The percentage of days with an open equal to a close above which the summary warns."""
_CHARTED = 4
"""The most instruments that get a chart each. With more, only their mean is drawn."""
_ALPHAS = {"capm": ["market"], "three_factor": ["market", "smb", "hml"]}
"""The factors of each asset-pricing model for which an alpha is reported."""


def overnight(
    prices: pd.DataFrame,
    *,
    series_column: str | None = None,
    factors: pd.DataFrame | None = None,
    portfolios: int = 5,
    open_hours: float | None = None,
    min_price: float | None = None,
) -> Study:
    """Split daily returns into overnight and intraday parts, and test which part signals predict.

    The method is that of Zhou and Liu (2022), after Lou, Polk and Skouras (2019). The overnight
    return runs from the previous close to the open, and the intraday return from the open to the
    close. Each is compounded by month. Given enough instruments, the study also tests whether last
    month's signals, such as momentum and size, predict each part. It does so by long-short
    portfolios and by Fama-MacBeth (1973) regressions, with Newey-West (1987) t statistics.

    Args:
        prices: Daily prices, indexed by date. The columns are `open` and `close` for one
            instrument, or `NAME_open` and `NAME_close` for each of several. `adj_close`,
            `market_value`, `turnover`, `book_to_market` and `roe` are used too if they are there.
        series_column: The column that names each row's instrument, if the table is long, with a row
            for each date and instrument.
        factors: Daily factor returns, indexed by date, as fractions or in percent. It needs the
            column `market`, and may have `smb`, `hml` and `mom`. By default the only factor is the
            mean return of the instruments.
        portfolios: The number of portfolios into which the instruments are sorted each month, at
            least 2. Each needs two instruments.
        open_hours: The hours from the open to the close. If it is given, the regressions also
            compare the two parts per hour.
        min_price: The price below which an instrument is left out, judged by its previous close. If
            it is given, days with a price of zero or less are also left out, and are no error.

    Returns:
        A `Study` with these tables:
        - `split`: each instrument's mean overnight, intraday and total return, in percent a month,
          with t statistics.
        - `sorts`: the mean return and the alphas of each signal's long-short portfolio, for each
          part, in percent a month.
        - `fama_macbeth`: the mean slope of each part's monthly return, as a fraction, on each
          signal.
        The last two are empty if there are too few instruments, or under 24 usable months. The
        study's `rows` has the three daily returns of each instrument, as fractions.

    Raises:
        DataError: No instrument has daily opens and closes, a date is repeated, a price is zero or
            less without `min_price`, or `factors` cannot be used.
        SettingsError: `portfolios`, `open_hours` or `min_price` is out of range.

    Example:
        The price falls from 100 to 98 overnight, and rises to 101 during the day.
        >>> days = pd.to_datetime(["2026-03-02", "2026-03-03"])
        >>> study = overnight(pd.DataFrame({"open": [99, 98], "close": [100, 101]}, days))
        >>> study["split"].loc["price", ["overnight", "intraday", "total"]].round(2).to_dict()
        {'overnight': -2.0, 'intraday': 3.06, 'total': 1.0}
    """
    if portfolios < 2:
        raise SettingsError("--portfolios must be at least 2")
    if open_hours is not None and not 0 < open_hours < 24:
        raise SettingsError("--open-hours must lie between 0 and 24")
    if min_price is not None and not 0 <= min_price < math.inf:
        raise SettingsError("--min-price must be a price of 0 or more")
    fields = fields_of(prices, series_column)
    daily = split_returns(fields, min_price)
    monthly = {part: compounded(daily[part]) for part in PARTS}
    split = _split(daily, monthly)

    if factors is None:
        drivers = market_return(daily["total"], fields.get("market_value")).to_frame("market")
    else:
        drivers = factor_returns(factors, daily["total"].index)
    weights = _weights(fields, min_price).shift()
    known = signals_of(fields, daily["total"], monthly, drivers) | averages_of(monthly)
    signals = {name: each.shift().where(weights.notna()) for name, each in known.items()}
    sortable = {name: each for name, each in signals.items() if not name.endswith("_average")}
    sorts = _sorts(sortable, monthly, weights, portfolios, compounded(drivers))
    regressions = _regressions(signals, monthly, open_hours)

    summary = [_description(fields, daily, split.table)]
    if len(sorts.table):
        weighted = "by market value" if "market_value" in fields else "equally"
        market = "their own mean" if factors is None else "that of the factors"
        summary.append(f"Instruments are weighted {weighted}, and the market is {market}.")
        summary.append(_strongest(sorts.table))
    sections = {"split": split, "sorts": sorts, "fama_macbeth": regressions}
    if lacking := [each.heading for each in sections.values() if each.table.empty]:
        summary.append(f"Left out, for want of a cross-section: {' and '.join(lacking)}.")
    rows = pd.concat({part: daily[part].stack() for part in PARTS}, axis=1, sort=False).dropna()
    rows = rows.rename_axis(["date", "instrument"])
    return Study("Overnight and intraday returns", " ".join(summary), sections, rows)


def _weights(fields: Fields, min_price: float | None) -> pd.DataFrame:
    """Return the portfolio weights at each month's end: market values, or else ones.

    The weight is NaN for an instrument that cannot be bought.
    """
    closes = by_month(fields["close"]).last()
    values = newest(fields["market_value"]) if "market_value" in fields else 0 * closes + 1
    return values.where((values > 0) & (closes > 0) & (closes >= (min_price or 0)))


def _split(daily: Fields, monthly: Fields) -> Section:
    days = daily["total"].count()
    traded = days.index[days > 0]
    is_stale = (daily["overnight"].abs() < 1e-9) | (daily["intraday"].abs() < 1e-9)
    table = pd.DataFrame({"days": days[traded]})
    if len(traded) > 1:
        table = pd.concat([pd.DataFrame({"days": days.sum()}, [_ALL]), table])
    for part in PARTS:
        percent = 100 * monthly[part].assign(**{_ALL: monthly[part].mean(axis=1)})
        table[[part, f"{part}_t"]] = [newey_west(percent[name]) for name in table.index]
    stale = is_stale.sum()[traded]
    table["stale"] = 100 * pd.concat([stale, pd.Series({_ALL: stale.sum()})]) / table["days"]

    charts = []
    for name in traded if len(traded) <= _CHARTED else [_ALL]:
        parts = {p: daily[p].mean(axis=1) if name == _ALL else daily[p][name] for p in PARTS}
        growth = np.log1p(pd.DataFrame(parts).dropna()).cumsum()
        charts.append(Chart("lines", f"Growth of {name}", growth, y="log return"))
    note = "Mean percent a month, each with its t. "
    note += "stale is the percent of days whose open equals a close."
    return Section("The split", note, table.rename_axis("instrument"), tuple(charts), 15)


def _sorts(
    signals: Fields, monthly: Fields, weights: pd.DataFrame, portfolios: int, factors: pd.DataFrame
) -> Section:
    models = {name: used for name, used in _ALPHAS.items() if set(used) <= set(factors)}
    lines = []
    for name, signal in signals.items():
        side = "low" if name in LONG_LOW else "high"
        spreads = 100 * long_short(
            -signal if side == "low" else signal, monthly, weights, portfolios
        )
        for part in PARTS if len(spreads) >= LEAST_MONTHS else ():
            alphas = [newey_west(spreads[part], factors[used]) for used in models.values()]
            lines.append(
                (name, part, side, len(spreads), *newey_west(spreads[part]), *np.ravel(alphas))
            )
    estimates = [f"{name}{suffix}" for name in ("mean", *models) for suffix in ("", "_t")]
    table = pd.DataFrame(lines, columns=["signal", "part", "long", "months", *estimates])
    note = "Next month's percent return of the long side less the short, before trading costs."
    if table.empty:
        note = (
            f"{portfolios} portfolios need {2 * portfolios} instruments for {LEAST_MONTHS} months, "
            f"and {_extent(monthly)}; see --portfolios."
        )
    means = table.pivot(index="signal", columns="part", values="mean")
    chart = Chart("bars", "Long less short", means, y="percent a month")
    return Section("Portfolio sorts", note, table.set_index(["signal", "part"]), (chart,))


def _regressions(signals: Fields, monthly: Fields, open_hours: float | None) -> Section:
    # Reversal is left out: last month's total return is almost the sum of two other signals, its
    # overnight and intraday parts.
    regressors = {
        name: each
        for name, each in signals.items()
        if name != "reversal" and (each.nunique(axis=1) > 1).sum() >= LEAST_MONTHS
    }
    returns = monthly | {"difference": monthly["overnight"] - monthly["intraday"]}
    if open_hours is not None:
        returns["per_hour"] = per_hour(monthly["overnight"], monthly["intraday"], open_hours)
    slopes = monthly_slopes(regressors, returns) if regressors else {}
    months = len(slopes["total"]) if slopes else 0
    lines = [
        (name, part, *newey_west(each[name]))
        for name in (regressors if months >= LEAST_MONTHS else ())
        for part, each in slopes.items()
    ]
    table = pd.DataFrame(lines, columns=["signal", "part", "slope", "t"])
    note = (
        f"Mean slopes of {months} monthly regressions on all signals at once; returns as fractions."
    )
    if table.empty:
        least = f"{len(regressors) + SPARE} instruments" if regressors else "many instruments"
        note = (
            f"They need {least} with distinct signals for {LEAST_MONTHS} months after the first "
            f"year, and {_extent(monthly)}."
        )
    strengths = table.pivot(index="signal", columns="part", values="t")
    chart = Chart("heatmap", "t of each slope", strengths)
    return Section("Fama-MacBeth regressions", note, table.set_index(["signal", "part"]), (chart,))


def _extent(monthly: Fields) -> str:
    counts = monthly["total"].count(axis=1)
    return f"the table has {(counts > 0).sum()} months, with at most {counts.max()} in any"


def _description(fields: Fields, daily: Fields, split: pd.DataFrame) -> str:
    days, first = daily["total"].dropna(how="all").index, split.iloc[0]
    each = split.drop(index=_ALL, errors="ignore")
    quoted = fields["close"].count()
    text = (
        f"Instruments: {len(each)}, {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}, as a whole sample. "
        f"The mean month earned {first['overnight']:+.2f}% overnight and "
        f"{first['intraday']:+.2f}% intraday."
    )
    if "adjusted_close" in fields:
        text += " Opens are adjusted like the closes."
    if lost := int((quoted - 1).clip(lower=0).sum() - each["days"].sum()):
        text += f" Days left out for a missing or low price: {lost}."
    if len(stale := each.index[each["stale"] > _STALE_PERCENT]):
        names = join_names(stale)
        text += f" The open often equals a close for {names}, so that split is doubtful."
    return text


def _strongest(sorts: pd.DataFrame) -> str:
    signal, part = sorts["mean_t"].abs().fillna(0).idxmax()
    best = sorts.loc[(signal, part)]
    return (
        f"The clearest of {len(sorts)} sorted returns is the {part} one on the signal {signal}: "
        f"{best['mean']:+.2f}% a month (t {best['mean_t']:.1f}). "
        "Among so many, chance alone gives a t of 2."
    )
