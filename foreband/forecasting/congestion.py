"""Finds the likely overloads in the forecasts of `foreband forecast`, and puts them in words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers
from foreband.evaluation.backtest.forecasts import PREFIXES, risk_columns
from foreband.evaluation.replay.limits import bounds_of, risk_extras
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.detection.capacity import DIRECTIONS, Risks, overloads

_TYPES = {"series": "str", "direction": "str", "target_time": "int64"}
_TYPES |= dict.fromkeys(["capacity", "probability", "excess"], "float")


class Judged(NamedTuple):
    """One series' forecast with its limits. The first axis of the `risks`' forecasts has size 1."""

    settings: ForecastSettings
    times: Integers
    """[targets] In milliseconds since 1970."""
    quantiles: Floats
    """[targets, levels] In the series' units."""
    risks: Risks


def likely_overloads(judged: Mapping[str, Judged]) -> pd.DataFrame:
    """Return the table that `ForecastResult.overloads` describes."""
    rows = [
        (name, *overload[1:])
        for name, (settings, times, quantiles, risks) in judged.items()
        if risks.chances.max() >= settings.capacity_alert
        for overload in overloads(
            quantiles[None],
            np.array(settings.levels),
            times[None],
            risks.limits,
            settings.capacity_alert,
            bounds_of(settings),
        )
    ]
    table = pd.DataFrame(rows, columns=list(_TYPES)).astype(_TYPES)
    table["target_time"] = pd.to_datetime(table["target_time"], unit="ms", utc=True)
    return table.sort_values(["probability", "excess"], ascending=False, ignore_index=True)


def with_risks(
    forecasts: pd.DataFrame, judged: Mapping[str, Judged], likely: pd.DataFrame
) -> pd.DataFrame:
    """Add the limits and chances to the rows of all `judged` series, and each likely excess."""
    joined = (
        np.concatenate(each, axis=2)
        for each in zip(*(j.risks for j in judged.values()), strict=True)
    )
    frame, keys = (
        forecasts.assign(**risk_columns(risk_extras(Risks(*joined)))),
        ["series", "target_time"],
    )
    for direction, prefix in zip(DIRECTIONS, PREFIXES, strict=True):
        own = likely[likely["direction"] == direction]
        frame[f"{prefix}excess"] = frame[keys].merge(own, "left", keys)["excess"]
    return frame


def overloads_in_words(
    judged: Mapping[str, Judged], count: int, when: str, threshold: float
) -> str:
    """Return a sentence on the `count` likely overloads in a period that `when` names."""
    likely = f"a chance of {100 * threshold:g}% or more"
    if count:
        return f"{count:,} likely overload{'s' * (count > 1)} {when}, with {likely}."
    highest = {name: each.risks.chances.max() for name, each in judged.items()}
    name = max(highest, key=highest.__getitem__)
    nearest = f"The highest is {highest[name]:.1%}, for {name!r}."
    return f"No overload {when} has {likely}. " + (
        nearest if highest[name] >= 0.001 else "Every chance is under 0.1%."
    )
