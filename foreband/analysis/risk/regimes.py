"""Regimes from a structural vector autoregression (VAR), after Jia, Dong and Wang (2022).

A regime says whether a price is moving with shocks to demand, like a commodity, or with shocks to
the money supply, like a financial asset.
"""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from statsmodels.tsa.api import VAR

from foreband.analysis.risk.tail_models import logarithm
from foreband.schemas.errors import DataError

WINDOW = 24
"""The number of rows in each rolling correlation."""
THRESHOLD = 0.4
"""The absolute correlation that counts. Chance exceeds it in about one window in twenty."""
_LONGEST_ORDER = 12
"""The most lags that the VAR may have."""


def structural_regimes(levels: pd.DataFrame) -> tuple[pd.Series, int]:
    """Return the regime of each row, and the lag order of the VAR.

    The columns of `levels` are a price, demand and the money supply. The VAR is fitted to the
    logarithms of the whole sample, with its order chosen by Schwarz's criterion (BIC). The shocks
    are identified recursively: within one step, demand may respond to money, and the price to both.

    Over the `WINDOW` rows that end with a row, the price's residual is correlated with each shock.
    The row is `commodity` if the absolute correlation with the demand shock reaches `THRESHOLD`,
    `financial` if that with the money shock does, `dual` if both do, and otherwise `neither`. The
    first rows, which have no full window, are left out.

    Raises `DataError` if there are too few rows, a value is not positive, or the columns are
    collinear.
    """
    logs = levels.dropna().apply(logarithm)
    if len(logs) < 3 * WINDOW:
        raise DataError(f"--regime-var needs {3 * WINDOW} complete rows, and there are {len(logs)}")
    changes = np.diff(logs, axis=0)
    if np.linalg.matrix_rank(changes - changes.mean(axis=0), tol=1e-8) < 3:
        raise DataError(
            "a column of --regime-var is constant, a plain trend or a mix of the others"
        )
    model = VAR(logs.to_numpy())
    order = max(int(model.select_order(min(_LONGEST_ORDER, len(logs) // 12)).bic), 1)
    fit = model.fit(order)
    # Money comes first in the reversed order, which makes the paper's upper triangle a lower one.
    factor = np.linalg.cholesky(fit.sigma_u[::-1, ::-1])
    money, demand, _ = solve_triangular(factor, fit.resid[:, ::-1].T, lower=True)
    surprise = pd.Series(fit.resid[:, 0]).rolling(WINDOW)
    with_demand, with_money = (
        surprise.corr(pd.Series(shock)).abs().to_numpy() >= THRESHOLD for shock in (demand, money)
    )
    labels = np.array(["neither", "commodity", "financial", "dual"])[with_demand + 2 * with_money]
    return pd.Series(labels, logs.index[order:]).iloc[WINDOW - 1 :], order
