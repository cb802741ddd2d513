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
    from foreband.api import backtest, forecast

__all__ = ["ForebandError", "backtest", "forecast"]


def __getattr__(name: str) -> Any:
    # On demand, because every command imports this package and few need pandas.
    if name in ("backtest", "forecast"):
        return getattr(import_module("foreband.api"), name)
    raise AttributeError(f"module 'foreband' has no attribute {name!r}")
