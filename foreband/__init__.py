"""Streaming forecasts with calibrated intervals. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from foreband.schemas.errors import ForebandError

if TYPE_CHECKING:
    from foreband.api import backtest

__all__ = ["ForebandError", "backtest"]


def __getattr__(name: str) -> Any:
    # On demand, because every command imports this package and few need pandas.
    if name == "backtest":
        from foreband.api import backtest

        return backtest
    raise AttributeError(f"module 'foreband' has no attribute {name!r}")
