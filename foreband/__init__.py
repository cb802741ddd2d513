"""Foreband makes streaming forecasts with calibrated prediction intervals.

`forecast` forecasts the series in a pandas frame, `backtest` measures how well that would have
worked in the past, and `train` publishes a model for the service. Each takes a scikit-learn or
LightGBM regressor as its `model`, and raises `ForebandError` for unusable data or settings. `score`
measures how good the forecasts were that were really published, beside any rivals.

A forecasting model of your own is a `Model`, which is given a `Context`, and which `check_model`
tests. To train an ONNX graph of your own, start from `training_examples`.

Offline studies are in `foreband.analysis`, and `foreband.inference` can publish a model from your
own job. docs/architecture.md says which names are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from foreband.schemas.errors import ForebandError

if TYPE_CHECKING:
    from foreband.api.backtesting import backtest
    from foreband.api.checking import check_model
    from foreband.api.examples import training_examples
    from foreband.api.forecasting import forecast
    from foreband.api.scoring import score
    from foreband.api.training import train
    from foreband.inference.protocol import Context, Model

__all__ = [
    "Context",
    "ForebandError",
    "Model",
    "backtest",
    "check_model",
    "forecast",
    "score",
    "train",
    "training_examples",
]

_MODULES = {
    "Context": "inference.protocol",
    "Model": "inference.protocol",
    "backtest": "api.backtesting",
    "check_model": "api.checking",
    "forecast": "api.forecasting",
    "score": "api.scoring",
    "train": "api.training",
    "training_examples": "api.examples",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, since every command imports this and few need pandas."""
    if name in _MODULES:
        return getattr(import_module(f"foreband.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'foreband' has no attribute {name!r}")
