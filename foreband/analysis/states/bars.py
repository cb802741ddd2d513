"""Price bars: their checks, their trading days, and their technical indicators.

A bar is a row with the open, high, low and close price of one stretch of time, and perhaps its
volume and settlement price.
"""

import datetime

import numpy as np
import pandas as pd
import talib

from foreband.analysis.checks import finite
from foreband.schemas.errors import DataError, SettingsError

_DAILY_AGGREGATION = {
    "open": "first",
    "high": "max",
    "low": "min",
    "close": "last",
    "volume": "sum",
    "settlement": "last",
}
"""The columns that a bar may have, and how each is aggregated over a trading day."""
_MORNING = pd.Timedelta(hours=6)
"""The time of day by which a night session has ended. Later bars belong to a daytime session."""


def checked_bars(prices: pd.Series | pd.DataFrame) -> pd.DataFrame:
    """Return the bars that have a close, as floats in time order, with their gaps filled.

    A series is taken as the closes. A missing open is the previous close, a missing high or low is
    the larger or smaller of the open and the close, a missing settlement is the close, and a
    missing volume is zero. So no gap is filled from a later row.

    Raises `DataError` if there are no closes that vary, the times are missing or repeated, or the
    high and the low seem to be swapped.
    """
    bars = prices.to_frame("close") if isinstance(prices, pd.Series) else prices
    if "close" not in bars or bars.columns.has_duplicates:
        raise DataError("the prices need one column called 'close', and no name twice")
    if (
        not isinstance(bars.index, pd.DatetimeIndex)
        or bars.index.hasnans
        or not bars.index.is_unique
    ):
        raise DataError("the prices need an index of times, with none missing or repeated")
    bars = bars.filter(items=list(_DAILY_AGGREGATION)).dropna(subset="close").sort_index()
    for _, values in bars.items():
        finite(values)
    bars = bars.astype(float)
    close = bars["close"]
    if close.nunique() < 2:
        raise DataError("the price is empty or never changes; choose another column")
    bars = bars.reindex(columns=bars.columns.union(["open", "high", "low"]))
    if (bars["high"] < bars["low"]).sum() > (bars["high"] > bars["low"]).sum():
        raise DataError("the high is mostly below the low; swap --high and --low")
    bars["open"] = bars["open"].fillna(close.shift()).fillna(close)
    ends = bars[["open", "close"]]
    stand_ins = {"high": ends.max(axis=1), "low": ends.min(axis=1), "settlement": close}
    return bars.fillna(stand_ins).fillna(0.0)


def changes(close: pd.Series, differences: bool) -> pd.Series:
    """Return the log returns of the closes, or their plain `differences`. The first is NaN.

    Raises `DataError` if log returns are asked of a price that is zero or less.
    """
    if not differences and (close <= 0).any():
        at = (close <= 0).idxmax()
        raise DataError(
            f"the price is {close[at]:g} at {at:%Y-%m-%d %H:%M}, so it has no log return; "
            "give --differences"
        )
    return (close if differences else np.log(close)).diff()


def trading_days(times: pd.DatetimeIndex, evening: str | None) -> pd.DatetimeIndex:
    """Return the local date of the trading day that each bar belongs to.

    Bars from the time `evening` ("HH:MM") on belong to the next date that has a daytime session, so
    Friday night counts for Monday. The result is NaT for a day that has not closed yet. The last
    day counts as still open if it ends earlier than the median of the 20 days before it.
    """
    wall = times.tz_localize(None)
    days = wall.normalize()
    if evening is not None:
        cut = _clock(evening)
        sessions = days[(wall - days >= _MORNING) & (wall - days < cut)].unique()
        days = sessions.insert(len(sessions), pd.NaT)[(sessions + cut).searchsorted(wall, "right")]
    closes = pd.Series(wall - days).groupby(days).max()
    if len(closes) > 1 and closes.iloc[-1] < closes.iloc[:-1].tail(20).median():
        return days.where(days != closes.index[-1])
    return days


def _clock(text: str) -> pd.Timedelta:
    """Read the "HH:MM" of `--evening` as the time since midnight."""
    try:
        time = datetime.datetime.strptime(text, "%H:%M")
    except ValueError:
        time = datetime.datetime.min
    if time.hour < 12:
        raise SettingsError(f"--evening takes a time from 12:00 to 23:59, not {text!r}")
    return pd.Timedelta(hours=time.hour, minutes=time.minute)


def daily(bars: pd.DataFrame, days: pd.DatetimeIndex) -> pd.DataFrame:
    """Aggregate the bars into one for each trading day. `days` gives the day of each bar."""
    return bars.groupby(days).agg({name: _DAILY_AGGREGATION[name] for name in bars})


def indicators(bars: pd.DataFrame, differences: bool) -> pd.DataFrame:
    """Return the bars with technical indicators from TA-Lib as further columns.

    Each value depends only on its own row and earlier ones, so the first rows hold NaN.
    """
    opening, high, low, close = (np.array(bars[name]) for name in ("open", "high", "low", "close"))
    k, d = talib.STOCH(high, low, close, fastk_period=9)
    made = {
        "return": changes(bars["close"], differences),
        "MA5": talib.SMA(close, 5),
        "MA10": talib.SMA(close, 10),
        "MACD": talib.MACD(close)[0],
        "SAR": talib.SAR(high, low),
        "BOP": talib.BOP(opening, high, low, close),
        "ATR": talib.ATR(high, low, close),
        "MOM": talib.MOM(close),
        "K": k,
        "D": d,
        "J": 3 * k - 2 * d,
        "ROCP": talib.ROCP(close),
        "CCI": talib.CCI(high, low, close),
        "RSI": talib.RSI(close),
        "WILLR": talib.WILLR(high, low, close),
    }
    if "volume" in bars:
        volume = np.array(bars["volume"])
        made |= {"MFI": talib.MFI(high, low, close, volume), "OBV": talib.OBV(close, volume)}
    if "settlement" in bars:
        made["previous settlement"] = bars["settlement"].shift()
    return bars.assign(**made)
