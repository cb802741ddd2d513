"""Streaming forecasts with calibrated intervals. Only the names in `__all__` are public."""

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
