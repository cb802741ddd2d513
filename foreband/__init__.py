"""Foreband makes streaming forecasts with calibrated prediction intervals.

`forecast` forecasts the series in a pandas frame, and `backtest` measures how well that would have
worked in the past. Both raise `ForebandError` for unusable data or settings.

Offline studies are in `foreband.analysis`, and `foreband.inference` can publish a model from your
own job. docs/architecture.md says which names are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from foreband.schemas.errors import ForebandError

if TYPE_CHECKING:
    from foreband.api.backtesting import backtest
    from foreband.api.forecasting import forecast

__all__ = ["ForebandError", "backtest", "forecast"]

_MODULES = {
    "backtest": "api.backtesting",
    "forecast": "api.forecasting",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, since every command imports this and few need pandas."""
    if name in _MODULES:
        return getattr(import_module(f"foreband.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'foreband' has no attribute {name!r}")
