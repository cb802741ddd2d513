"""Names the members of the ensemble, and writes their weights as messages show them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from foreband.arrays import Singles
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.messages import FALLBACK
from foreband.stream.core.ensemble.lineups import MODEL_PLACE, place_of


def place_names(settings: ForecastSettings, keys: Iterable[str] = ()) -> list[str]:
    """Return the name of the member in each place: the fallback, the model, and the `members`.

    The model is named as among the `keys` that ran, or else as in the settings.
    """
    members = settings.member_names
    own = (key.rpartition(":")[0] for key in keys if key and place_of(key, members) == MODEL_PLACE)
    return [FALLBACK, next(own, settings.model), *members]


def rounded_weights(weights: Singles) -> Any:
    """Return weights [..., places] as nested lists, rounded to three decimals."""
    return weights.astype(np.float64).round(3).tolist()


def weights_by_name(names: Sequence[str], weights: Sequence[float]) -> dict[str, float]:
    """Return one forecast's weights by name, without the members that had none."""
    return {name: weight for name, weight in zip(names, weights, strict=True) if weight}
