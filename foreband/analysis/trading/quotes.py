"""Daily quotes read from a wide or a long table, and the split of their returns at the open."""

import re

import numpy as np
import pandas as pd

from foreband.analysis.checks import finite
from foreband.schemas.errors import DataError
from foreband.tables.base.cells import find_column, listing, words

Fields = dict[str, pd.DataFrame]
"""Tables by name, such as `open` and `close`. Each is [days or months, instruments]."""

PARTS = ("overnight", "intraday", "total")
"""The returns of a day: from close to open, from open to close, and from close to close."""
_FIELDS = {
    "unused": "adj(?:usted)? ?open|pre(?:v|vious)? ?(?:close|settle)|(?:high|low) price",
    "adjusted_close": "adj(?:usted)? ?close",
    "open": "open(?:ing)?(?: price)?",
    "close": "clos(?:e|ing)(?: price| last)?",
    "last": "(?:last|settle(?:ment)?)(?: price)?|price",
    "market_value": "(?:market|mkt) ?(?:value|cap)",
    "turnover": "turnover",
    "book_to_market": "book to market|bm",
    "return_on_equity": "return on equity|roe",
}
"""The pattern of each field's column names. `last` stands in where there is no `close`."""
_FACTORS = {"market": "market|mkt(?: rf)?", "smb": "smb", "hml": "hml", "momentum": "mom|umd|wml"}
_LONE = "price"
"""The name given to the instrument of a table that names none."""
_LONGEST_PAUSE = 5
"""The most rows without a quote across which a move still counts as an overnight return."""


def fields_of(prices: pd.DataFrame, series_column: str | None) -> Fields:
    """Return a table [days, instruments] for `open`, `close` and each other field that is there.

    Only instruments with both an open and a close are kept. `series_column` names the instruments
    of a long table. Raises `DataError` if there is no such instrument, or if the rows are not
    daily.
    """
    if not isinstance(prices, pd.DataFrame):
        raise DataError("the prices must be a table, with columns of opens and closes")
    prices = _by_day(prices, "prices")
    if series_column is not None:
        name = find_column(prices, series_column, "series_column")
        prices = prices.set_index(prices[name].astype(str), append=True).drop(columns=name)
    if prices.index.has_duplicates:
        day = prices.index.get_level_values(0)[prices.index.duplicated()][0]
        raise DataError(
            f"{day:%Y-%m-%d} has several rows; give daily prices, and name a long table's "
            "instruments with --series-column"
        )
    if series_column is not None:
        prices = prices.unstack().swaplevel(axis=1)
    found: dict[str, dict[str, pd.Series]] = {field: {} for field in _FIELDS}
    for column, values in prices.items():
        if (named := _parse(column)) and named[1] != "unused":
            finite(values)
            if found[named[1]].setdefault(named[0], values) is not values:
                raise DataError(f"{column!r} is a second {named[1]} of {named[0]}; see --target")
    found["close"] = found.pop("last") | found["close"]
    if not (instruments := [name for name in found["close"] if name in found["open"]]):
        raise DataError(
            "found no instrument with an open and a close, such as crude_open and crude_close, "
            f"among {listing(prices.columns)}"
        )
    if len(prices) < 2 or np.median(np.diff(prices.index)) > pd.Timedelta(days=4):
        raise DataError("the split needs daily prices, of at least two days")
    return {
        field: pd.DataFrame(columns).reindex(columns=instruments).astype(float)
        for field, columns in found.items()
        if columns
    }


def _parse(column: object) -> tuple[str, str] | None:
    """Return the instrument and the field that a column's name gives, in either order, or None.

    >>> [*map(_parse, ["crude_open", "BRK.B/Adj Close", ("Close", "X"), "Open Interest"])]
    [('crude', 'open'), ('BRK.B', 'adjusted_close'), ('X', 'close'), None]
    """
    if isinstance(column, tuple):
        cuts = [(str(column[0]), str(column[-1])), (str(column[-1]), str(column[0]))]
    else:
        name = str(column)
        marks = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[\s_/.:-]+", name)]
        cuts = [(_LONE, name), *marks, *((b, a) for a, b in reversed(marks))]
    for instrument, field_text in cuts:
        for field, pattern in _FIELDS.items():
            if re.fullmatch(pattern, words(field_text)) and words(instrument) != "interest":
                return instrument, field
    return None


def _by_day(table: pd.DataFrame, what: str) -> pd.DataFrame:
    """Return the table indexed by local date, in order. `what` names it in an error."""
    if not isinstance(table.index, pd.DatetimeIndex) or table.index.hasnans:
        raise DataError(f"the {what} need a date for each row, as their index")
    days = table.index.tz_localize(None).normalize().rename("date")
    return table.set_axis(days).sort_index(kind="stable")


def split_returns(fields: Fields, min_price: float | None) -> Fields:
    """Return the daily returns of each of `PARTS`, as fractions. A day has all three, or none.

    With `min_price`, a day is left out if the previous close was lower, which is known in advance.
    It is also left out if one of its own prices is not positive, which gives no return. Without
    `min_price`, such a price raises `DataError`.
    """
    opens, closes = fields["open"], fields["close"]
    if min_price is None and (wrong := (opens <= 0) | (closes <= 0)).any(axis=None):
        day, instrument = wrong.stack().idxmax()
        raise DataError(
            f"{instrument} has a price of zero or less on {day:%Y-%m-%d}, which gives no return; "
            "leave such days out with --min-price"
        )
    usable = (opens > 0) & (closes > 0) & (_previous(closes) >= (min_price or 0))
    if "adjusted_close" in fields:  # for dividends and splits, opens must be adjusted alike
        adjusted = fields["adjusted_close"]
        adjusted = adjusted.fillna(closes.loc[:, adjusted.isna().all()])
        opens, closes = opens * adjusted / closes, adjusted
    before = _previous(closes)
    usable &= (before > 0) & (closes > 0)
    if not usable.any(axis=None):
        raise DataError("no day has an open, a close and a close before it; see --min-price")
    ratios = (opens / before, closes / opens, closes / before)
    return {part: ratio.where(usable) - 1 for part, ratio in zip(PARTS, ratios, strict=True)}


def _previous(closes: pd.DataFrame) -> pd.DataFrame:
    return closes.ffill(limit=_LONGEST_PAUSE).shift()


def by_month(daily: pd.DataFrame) -> "pd.api.typing.Resampler":
    """Group daily rows by calendar month. Each month is labelled by its first day."""
    return daily.resample("MS")


def compounded(daily: pd.DataFrame) -> pd.DataFrame:
    """Compound daily returns into monthly ones. A month with no daily return is NaN."""
    return by_month(1 + daily).prod(min_count=1) - 1


def factor_returns(factors: pd.DataFrame, days: pd.DatetimeIndex) -> pd.DataFrame:
    """Return the factors' returns on each of `days`, as fractions, under the names in `_FACTORS`.

    Returns in percent are recognised by their size, and converted. Raises `DataError` if the
    market's column is missing, holds prices, or the factors cover under half of the days.
    """
    factors = _by_day(factors, "factors")
    names = {
        factor: column
        for factor, pattern in _FACTORS.items()
        for column in factors.columns
        if re.fullmatch(pattern, words(column)) and pd.api.types.is_numeric_dtype(factors[column])
    }
    if "market" not in names or factors.index.has_duplicates:
        raise DataError(
            "--factors needs a row a day, and a column of returns named market or Mkt-RF"
        )
    returns = (
        factors[list(names.values())].set_axis(list(names), axis=1).reindex(days).astype(float)
    )
    if returns.notna().all(axis=1).mean() < 0.5:
        raise DataError("--factors must give daily returns for at least half of the prices' days")
    if not (returns["market"] < 0).any() or np.isinf(returns).any(axis=None):
        raise DataError("--factors must hold finite returns, not prices")
    # A market's daily deviation lies between 0.1% and 10%, so one above 0.1 must be in percent.
    return returns / 100 if returns["market"].std() > 0.1 else returns
