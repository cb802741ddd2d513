"""Log returns of prices, and the CAViaR models of their tail quantiles.

CAViaR is conditional autoregressive value at risk (Engle and Manganelli 2004). Its recursions,
which are called forms, are in `foreband.methods.caviar`.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from foreband.analysis.checks import finite
from foreband.arrays import Floats
from foreband.methods.caviar import FORMS, Caviar, fit_caviar
from foreband.methods.scores import pinball
from foreband.schemas.errors import DataError, SettingsError

_MOST_PLACEHOLDERS = 3
"""The most distinct prices of zero or less that are taken to be codes for a missing value."""
_LONG_GAP = 10
"""The number of median steps above which a gap is long. Weekends and holidays are shorter."""
_VALIDATION_SHARE = 0.25
_INITIAL_RETURNS = 300
"""The number of first returns whose empirical quantile starts the recursion."""


def numbers(values: pd.Series) -> pd.Series:
    """Return the column as floats, sorted by its index, with NaN for a missing value.

    Raises `DataError` if a time is repeated or a cell is not a finite number.
    """
    if values.index.has_duplicates:
        raise DataError(f"{values.name!r} has two rows for one time; keep one of each")
    return finite(values).sort_index()


def format_time(time: object) -> str:
    """Return a label of the index as text for a message: a date, a time, or "row N"."""
    if isinstance(time, pd.Timestamp):
        return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return f"row {time}"


def logarithm(prices: pd.Series) -> pd.Series:
    """Return the natural logarithm of the prices, or raise `DataError` if one is not positive."""
    if len(bad := prices[prices <= 0]):
        remedy = f"leave that value out (--missing={bad.iloc[0]:g})"
        if bad.nunique() > _MOST_PLACEHOLDERS:
            remedy = f"{len(bad)} values are not. If they are returns, tail-risk takes --returns"
        raise DataError(
            f"{prices.name!r} is {bad.iloc[0]:g} at {format_time(bad.index[0])}, and a price must "
            f"be positive; {remedy}"
        )
    return prices.transform("log")


def after_long_gap(index: pd.Index) -> np.ndarray:
    """Return a mask [rows] of the rows that follow a long gap. It is all False without times."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return np.zeros(len(index), bool)
    spacing = index.to_series().diff()
    return np.asarray(spacing > _LONG_GAP * spacing.median())


def log_returns(prices: pd.Series) -> pd.Series:
    """Return the log return from each price to the next, in per cent, except across long gaps."""
    logs = logarithm(prices.dropna())
    return (100 * logs.diff())[~after_long_gap(logs.index)].dropna()


def check_returns(returns: pd.Series, level: float, flag: str = "--level") -> None:
    """Check that the tails of probability `level` can be fitted to `returns`.

    Raises `SettingsError`, which names `flag`, unless the level is between 0 and 0.5. Raises
    `DataError` if the returns are too few or hardly vary.
    """
    if not 0 < level < 0.5:
        raise SettingsError(f"{flag} is a tail's probability, above 0 and below 0.5, not {level}")
    if len(returns) < (needed := max(round(5 / level), 50)):
        raise DataError(
            f"{returns.name!r} has {len(returns)} returns to learn from, and level {level:g} needs "
            f"{needed}; give more rows or a higher {flag}"
        )
    if np.ptp(np.quantile(returns, [level, 1 - level])) <= 1e-9 * returns.abs().max():
        raise DataError(f"the returns of {returns.name!r} hardly vary, so they have no tails")


def mean_loss(quantiles: Floats, returns: Floats, level: float) -> float:
    """Return the mean pinball loss of the `quantiles` at `level`, one for each of the `returns`."""
    return float(pinball(quantiles[:, None], returns, np.array([level])).mean())


class TailModel(NamedTuple):
    """A CAViaR model of one quantile, which is fitted to scaled returns but answers in theirs."""

    model: Caviar
    unit: float
    """The standard deviation of the training returns, by which all returns are divided."""

    @classmethod
    def fit(cls, form: str, level: float, returns: Floats) -> Self:
        """Fit one CAViaR form to the quantile at `level` of `returns` [steps], by pinball loss."""
        unit = float(returns.std()) or 1.0
        path = returns[:, None] / unit
        start = float(np.quantile(path[:_INITIAL_RETURNS], level))
        return cls(fit_caviar(form, level, start, path[:-1], path), unit)

    def quantiles(self, returns: Floats) -> Floats:
        """Return each return's quantile, forecast from earlier ones, and then the next step's.

        The result is [steps + 1], for `returns` [steps].
        """
        return (
            self.unit * self.model.quantiles(returns[:, None] / self.unit, len(returns) + 1)[:, 0]
        )

    @property
    def coefficients(self) -> dict[str, float]:
        """The coefficients `b1`, `b2` and so on, in the units of the returns."""
        first, *others = self.model.coefficients.tolist()
        first *= self.unit ** (2 if self.model.form == "garch" else 1)
        return {f"b{place}": value for place, value in enumerate([first, *others], 1)}


def validation_losses(returns: Floats, level: float) -> pd.Series:
    """Return each form's pinball loss on the newest 25% of `returns`, when fitted to the rest."""
    cut = round(len(returns) * (1 - _VALIDATION_SHARE))
    paths = {form: TailModel.fit(form, level, returns[:cut]).quantiles(returns) for form in FORMS}
    return pd.Series(
        {form: mean_loss(path[cut:-1], returns[cut:], level) for form, path in paths.items()}
    )
