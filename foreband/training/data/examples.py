"""Training examples: the model inputs that the core makes, and what happened next."""

import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers, Singles
from foreband.inference.decomposers import prepare
from foreband.schemas.errors import DataError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import Decomposer
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.core.base.sizes import Sizes
from foreband.training.data.history import History

_MEMORY = 1 << 30
"""Bytes of inputs. A larger table is sampled evenly."""
_MOST = 180_000
"""Examples, since what a recipe makes of each can outweigh small inputs."""
_LEAST = 20
_COLUMNS_AT_ONCE = 64
_PER_EXAMPLE = ("outcomes", "fallback", "series", "slot", "centre", "scale")
VALIDATION_SHARE = 0.12


@dataclass(frozen=True)
class Examples:
    """One line for each origin, in time order. Values are standardised as the core does it."""

    settings: ForecastSettings
    inputs: dict[str, Singles]
    outcomes: Singles
    """[examples, horizon] NaN where the reading is missing, suspect or past the table's end."""
    fallback: Singles
    """[examples, horizon] The fallback's median."""
    series: Integers
    slot: Integers
    centre: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.slot)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Examples":
        inputs = {name: values[chosen] for name, values in self.inputs.items()}
        arrays = {name: getattr(self, name)[chosen] for name in _PER_EXAMPLE}
        return Examples(self.settings, inputs, **arrays)

    @property
    def sizes(self) -> Sizes:
        return Sizes.of(self.settings)

    @property
    def years(self) -> float:
        """The time from the first origin to the last."""
        return float(np.ptp(self.slot)) * milliseconds(self.settings.step) / (365 * DAY)

    @property
    def limits(self) -> Singles:
        """[examples, 2] The physical limits, standardised; infinite where there is none."""
        low, high = self.settings.min, self.settings.max
        both = np.array([-np.inf if low is None else low, np.inf if high is None else high])
        standardised = (both - self.centre[:, None]) / self.scale[:, None]
        return np.asarray(standardised.clip(-1e30, 1e30), np.float32)

    def split(self, share: float = VALIDATION_SHARE) -> tuple[slice, slice]:
        """The earlier examples, and the newest `share`. The two have no target in common."""
        cut = self.slot[int(len(self) * (1 - share))]
        earlier = int(np.searchsorted(self.slot, cut - self.settings.horizon, "right"))
        if earlier < _LEAST // 2:
            raise _too_little(self.settings)
        return slice(earlier), slice(int(np.searchsorted(self.slot, cut)), None)

    def prepared(self, decomposers: Sequence[Decomposer]) -> "Examples":
        """With the inputs that `decomposers` make, and without the origins at which one failed."""
        if not (made := prepare(decomposers, self.inputs)):
            return self
        finite = [np.isfinite(each).reshape(len(self), -1).all(axis=1) for each in made.values()]
        examples = replace(self, inputs=self.inputs | made)[np.all(finite, axis=0)]
        if len(examples) < _LEAST:
            raise _too_little(self.settings)
        return examples

    @classmethod
    def of(cls, history: History, seed: int = 0) -> "Examples":
        forecaster, horizon = history.forecaster(), history.settings.horizon
        size = 4 * sum(math.prod(shape) for shape in forecaster.input_shapes.values())
        share = min(_MEMORY / size, _MOST) / max(len(history), 1)
        drawn = np.random.default_rng(seed).random(len(history)) < share
        # A reading gives one origin at most. The room that is never written takes no memory.
        most = int(drawn.sum())
        shapes = forecaster.input_shapes | {"fallback": (horizon,)}
        arrays = {name: np.empty((most, *shape), np.float32) for name, shape in shapes.items()}
        (row, slot), (centre, scale) = np.empty((2, most), np.int64), np.empty((2, most))
        known, seen, count = _Outcomes(), 0, 0
        for readings in history.batches():
            observed = forecaster.observe(readings)
            origins = observed.origins
            known.add(origins.row, origins.slot, origins.outcome)
            kept = np.flatnonzero(observed.wanted & drawn[seen : seen + len(origins.row)])
            lines = slice(count, count + len(kept))
            for name, values in (observed.inputs | {"fallback": origins.fallback[..., 0]}).items():
                arrays[name][lines] = values[kept]
            row[lines], slot[lines] = origins.row[kept], origins.slot[kept]
            centre[lines], scale[lines] = origins.centre[kept], origins.scale[kept]
            seen, count = seen + len(origins.row), lines.stop
        if count < _LEAST:
            raise _too_little(history.settings)

        if history.settings.absence != "gap":
            for absent in history.absent_steps():
                rows = absent["series"].map(forecaster.series_index.rows)
                known.add(rows.to_numpy(np.int64), absent["slot"], absent["value"])
        outcomes = np.empty((count, horizon), np.float32)
        for h, later in enumerate(known.after(row[:count], slot[:count], horizon)):
            outcomes[:, h] = np.clip((later - centre[:count]) / scale[:count], -100, 100)
        del known

        order = np.argsort(slot[:count], kind="stable")
        order = order[np.isfinite(outcomes[order]).any(axis=1)]
        if len(order) < _LEAST:
            raise _too_little(history.settings)
        inputs = {name: _take_in_place(values, order) for name, values in arrays.items()}
        fallback, units = inputs.pop("fallback"), (centre[order], scale[order])
        return cls(
            history.settings, inputs, outcomes[order], fallback, row[order], slot[order], *units
        )


class _Outcomes:
    """The value of every step of every series, in 16 bytes each. The last one given counts."""

    def __init__(self) -> None:
        self._keys, self._values = array("q"), array("d")

    def add(self, rows: Integers, slots: Integers, values: Floats) -> None:
        self._keys.frombytes(_keys(rows, slots).tobytes())
        self._values.frombytes(np.asarray(values, np.float64).tobytes())

    def after(self, rows: Integers, slots: Integers, horizon: int) -> Iterator[Floats]:
        """For each step up to `horizon` after these origins, their values; NaN if there is none."""
        keys, values = np.asarray(self._keys), np.asarray(self._values)
        order = np.argsort(keys, kind="stable")
        keys[:] = keys[order]
        values[:] = values[order]
        for ahead in range(1, horizon + 1):
            wanted = _keys(rows, slots + ahead)
            place = np.searchsorted(keys, wanted, "right") - 1
            yield np.where(keys[place] == wanted, values[place], np.nan)


def _keys(rows: Integers, slots: Integers) -> Integers:
    return np.asarray((np.asarray(rows, np.int64) << 40) + np.asarray(slots, np.int64))


def _take_in_place(values: Singles, lines: Integers) -> Singles:
    """`values[lines]` in the memory of `values`, since there is no room for a second copy."""
    flat = values.reshape(len(values), -1)
    for first in range(0, flat.shape[1], _COLUMNS_AT_ONCE):
        columns = flat[:, first : first + _COLUMNS_AT_ONCE]
        columns[: len(lines)] = columns[lines]
    return values[: len(lines)]


def values_at(
    rows: Integers, slots: Integers, values: Floats, wanted_rows: Integers, wanted_slots: Integers
) -> Floats:
    """Look up `wanted_slots` [n, k] of the series `wanted_rows` [n]. NaN if absent."""
    index = pd.Index(_keys(rows, slots))
    found = index.get_indexer(_keys(wanted_rows[:, None], wanted_slots).ravel())
    return np.asarray(np.take(np.append(values, np.nan), found.reshape(wanted_slots.shape)))


def _too_little(settings: ForecastSettings) -> DataError:
    needed = Sizes.of(settings).window // 2 + settings.horizon + 2 * _LEAST
    return DataError(
        f"too little to train on: a series needs at least {needed} varying readings at step "
        f"{settings.step} and horizon {settings.horizon}, with at most half of the steps missing"
    )
