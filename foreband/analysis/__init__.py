"""Offline studies of risk, drivers and alerts.

Each study is a function that takes a pandas object and returns a `Study`:

- `tail_risk` forecasts and backtests the tail quantiles of returns, by CAViaR.
- `mediation` splits the effect of a cause into a direct part and one through a third variable.
- `risk_state` labels days by their multifractal spectra, and tries to predict the labels.
- `overnight` splits daily returns into the overnight and the intraday part.
- `low_high` forecasts the lowest and the highest price of a period.
- `factor_index` ranks countries, sites or times by one index of many indicators.
- `bursts` finds when tagged records, such as alerts, were unusually frequent.
- `cooccurrence` finds the tags that occur together more often than by chance.

These names and `Study` are public, and docs/analysis.md introduces them. Every other name in this
package is internal.
"""

from importlib import import_module
from typing import Any

from foreband.analysis.study import Study

_MODULES = {
    "tail_risk": "risk.tails",
    "mediation": "risk.mediation",
    "risk_state": "states.risk_states",
    "overnight": "trading.overnight_returns",
    "low_high": "trading.low_high",
    "factor_index": "indices.factors",
    "bursts": "records.bursts",
    "cooccurrence": "records.cooccurrence",
}
__all__ = ["Study", *_MODULES]


def __getattr__(name: str) -> Any:
    # A study is imported on first use, because each needs heavy libraries that the rest do not.
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
