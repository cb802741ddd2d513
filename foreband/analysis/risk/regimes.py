"""Regimes from a structural VAR: whether a price's surprises move with demand's or money's."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from statsmodels.tsa.api import VAR

from foreband.analysis.risk.tail_models import logarithm
from foreband.schemas.errors import DataError

WINDOW = 24
THRESHOLD = 0.4
"""About the correlation that chance passes one time in twenty, over the window."""
_LONGEST_ORDER = 12


def structural_regimes(levels: pd.DataFrame) -> tuple[pd.Series, int]:
    """Each row's label, and the VAR's order. The columns are a price, demand and money.

    The VAR is fitted to the logarithms of the whole sample, with its order by Schwarz's criterion.
    Within a step, demand may answer to money, and the price to both. A row is `commodity` if, over
    the window that ends with it, the price's surprise correlates with the demand shock by the
    threshold or more in size; `financial` if with the money shock; else `dual` or `neither`.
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
