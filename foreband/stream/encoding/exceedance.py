"""Builds the fields of a forecast that give its chances of an overload."""

import math

import numpy as np

from foreband.arrays import Floats
from foreband.schemas.messages import Exceedance
from foreband.stream.core.detection.capacity import Risks


def exceedance_fields(risks: Risks, any_step: Floats | None) -> list[dict[str, Exceedance]]:
    """Return each forecast's `exceedance` and `reverse_exceedance`, where it has such limits.

    `any_step` [forecasts] is `Outlook.any`. Without it, the fields have no `any`.
    """
    found: list[dict[str, Exceedance]] = [{} for _ in risks.limits[0]]
    for k, (name, tighter) in enumerate([("exceedance", np.fmin), ("reverse_exceedance", np.fmax)]):
        tightest = tighter.reduce(risks.limits[k], axis=1)
        lines = np.flatnonzero(~np.isnan(tightest))
        tightest, limits, chances = tightest[lines], risks.limits[k, lines], risks.chances[k, lines]
        fields = list(map(Exceedance, tightest.tolist(), chances.tolist()))
        for i in np.flatnonzero((limits != tightest[:, None]).any(axis=1)).tolist():
            fields[i].capacities = [None if math.isnan(x) else x for x in limits[i].tolist()]
        if any_step is not None and len(any_step):
            # The lowest reading is not simulated, so in reverse the likeliest step stands for all.
            whole = chances.max(axis=1) if k else any_step[lines]
            for field, chance in zip(fields, whole.tolist(), strict=True):
                field.any = chance
        for n, field in zip(lines.tolist(), fields, strict=True):
            found[n][name] = field
    return found
