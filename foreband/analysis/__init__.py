"""Offline studies of risk, drivers and alerts. docs/analysis.md has the public names."""

from importlib import import_module
from typing import Any

from foreband.analysis.study import Study

_MODULES = {
    "tail_risk": "tails",
    "mediation": "channels",
    "risk_state": "risk_states",
    "overnight": "night_and_day",
    "factor_index": "factors",
    "bursts": "bursting",
    "cooccurrence": "cooccurring",
}
__all__ = ["Study", *_MODULES]


def __getattr__(name: str) -> Any:
    # On demand, because each study needs other heavy libraries.
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
