"""Training examples: the model inputs that the core makes at each origin, and the outcomes."""

import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from foreband.arrays import Floats, Integers, Singles
from foreband.inference.decomposers import prepare
from foreband.schemas.errors import DataError, SettingsError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.manifest import Decomposer, SeriesUnits
from foreband.schemas.step import DAY, milliseconds
from foreband.stream.core.base.sizes import Sizes
from foreband.training.data.history import History

_MEMORY = 1 << 30
"""The most bytes of model inputs that are kept. A larger table is sampled at random."""
_MOST_EXAMPLES = 180_000
"""The most examples that are kept, since a recipe's features can outweigh small inputs."""
_LEAST_EXAMPLES = 20
"""The fewest examples that can be trained on."""
_COLUMNS_AT_ONCE = 64
_PER_EXAMPLE = ("outcomes", "fallback", "series", "slot", "centre", "scale")
VALIDATION_SHARE = 0.12
"""The share of the examples, taking the newest, that is held out to score a model."""
SEEDS = 2**64
"""The number of seeds that PyTorch accepts."""


def check_seed(seed: object) -> None:
    """Raise SettingsError unless both NumPy and PyTorch would accept `seed`."""
    if not (isinstance(seed, int | np.integer) and 0 <= int(seed) < SEEDS):
        raise SettingsError(f"--seed must be from 0 to {SEEDS - 1}")


@dataclass(frozen=True)
class Examples:
    """A training set with one example for each origin, in time order across all series.

    Values of the series are standardised as the core does it: `(value - centre) / scale`, with a
    centre and a scale for each origin. Indexing by a slice, a mask or indices gives a subset.
    """

    settings: ForecastSettings
    inputs: dict[str, Singles]
    """The graph's inputs by name, each [examples, ...]. See `Forecaster.input_shapes`."""
    outcomes: Singles
    """[examples, horizon] The values that followed each origin. They are NaN where the reading is
    missing, is a suspected outlier, or lies past the table's end."""
    fallback: Singles
    """[examples, horizon] The fallback's median."""
    series: Integers
    """[examples] The number of each example's series."""
    slot: Integers
    """[examples] The origin's time, as the index of its step on the time grid."""
    centre: Floats
    """[examples] The centre of the standardisation, in the series' units."""
    scale: Floats
    """[examples] The scale of the standardisation, in the series' units."""
    names: tuple[str, ...] = ()
    """The name of the series that each number in `series` stands for."""
    met: Mapping[str, SeriesUnits] | None = field(default_factory=dict)
    """The series that a response model has met, if it is to be refitted. None forbids such a model,
    since a graph cannot take inputs that its earlier versions lack."""

    def __len__(self) -> int:
        return len(self.slot)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Examples":
        inputs = {name: values[chosen] for name, values in self.inputs.items()}
        arrays = {name: getattr(self, name)[chosen] for name in _PER_EXAMPLE}
        return replace(self, inputs=inputs, **arrays)

    @property
    def sizes(self) -> Sizes:
        """The lengths of the window, the horizon and the seasons, in steps."""
        return Sizes.of(self.settings)

    @property
    def years(self) -> float:
        """The time from the first origin to the last, in years."""
        return float(np.ptp(self.slot)) * milliseconds(self.settings.step) / (365 * DAY)

    @property
    def limits(self) -> Singles:
        """[examples, 2] The physical minimum and maximum, standardised; ±1e30 where unset."""
        low, high = self.settings.min, self.settings.max
        both = np.array([-np.inf if low is None else low, np.inf if high is None else high])
        standardised = (both - self.centre[:, None]) / self.scale[:, None]
        return np.asarray(standardised.clip(-1e30, 1e30), np.float32)

    def split(self, share: float = VALIDATION_SHARE) -> tuple[slice, slice]:
        """Return slices for the earlier examples and for the newest `share` of them.

        Examples between the two are dropped, so that they have no target in common. Raises
        DataError if too few earlier ones remain.
        """
        cut = self.slot[int(len(self) * (1 - share))]
        earlier = int(np.searchsorted(self.slot, cut - self.settings.horizon, "right"))
        if earlier < _LEAST_EXAMPLES // 2:
            raise _too_little(self.settings)
        return slice(earlier), slice(int(np.searchsorted(self.slot, cut)), None)

    def prepared(self, decomposers: Sequence[Decomposer]) -> "Examples":
        """Return the examples with the outputs of `decomposers` added to their inputs.

        Origins at which a decomposer failed are dropped. Raises DataError if too few remain.
        """
        if not (made := prepare(decomposers, self.inputs)):
            return self
        finite = [np.isfinite(each).reshape(len(self), -1).all(axis=1) for each in made.values()]
        examples = replace(self, inputs=self.inputs | made)[np.all(finite, axis=0)]
        if len(examples) < _LEAST_EXAMPLES:
            raise _too_little(self.settings)
        return examples

    @classmethod
    def of(cls, history: History, seed: int = 0) -> "Examples":
        """Replay `history` through the core, and collect its model inputs and their outcomes.

        Every reading is replayed, but of a long history only a sample of the origins is kept, which
        `seed` draws. Origins with no known outcome are dropped. Raises DataError if too few remain.
        """
        forecaster, horizon = history.forecaster(), history.settings.horizon
        size = 4 * sum(math.prod(shape) for shape in forecaster.input_shapes.values())
        share = min(_MEMORY / size, _MOST_EXAMPLES) / max(len(history), 1)
        drawn = np.random.default_rng(seed).random(len(history)) < share
        # A reading gives one origin at most. Pages that are never written take no memory.
        most = int(drawn.sum())
        shapes = forecaster.input_shapes | {"fallback": (horizon,)}
        arrays = {name: np.empty((most, *shape), np.float32) for name, shape in shapes.items()}
        (row, slot), (centre, scale) = np.empty((2, most), np.int64), np.empty((2, most))
        known, seen, count = _Outcomes(), 0, 0
        for readings in history.batches():
            observed = forecaster.observe(readings)
            origins = observed.origins
            known.add(origins.row, origins.slot, origins.outcome)
            is_drawn = drawn[seen : seen + len(origins.row)]
            kept = np.flatnonzero(observed.wanted & ~origins.is_estimated & is_drawn)
            lines = slice(count, count + len(kept))
            for name, values in (observed.inputs | {"fallback": origins.fallback[..., 0]}).items():
                arrays[name][lines] = values[kept]
            row[lines], slot[lines] = origins.row[kept], origins.slot[kept]
            centre[lines], scale[lines] = origins.centre[kept], origins.scale[kept]
            seen, count = seen + len(origins.row), lines.stop
        if count < _LEAST_EXAMPLES:
            raise _too_little(history.settings)

        if history.settings.absence != "gap":
            for absent in history.absent_steps():
                is_declared = forecaster.periods.covers(
                    absent["series"].tolist(), absent["slot"].to_numpy()
                )
                rows = (absent := absent[~is_declared])["series"].map(forecaster.series_index.rows)
                known.add(rows.to_numpy(np.int64), absent["slot"], absent["value"])
        outcomes = np.empty((count, horizon), np.float32)
        for h, later in enumerate(known.after(row[:count], slot[:count], horizon)):
            outcomes[:, h] = np.clip((later - centre[:count]) / scale[:count], -100, 100)
        del known

        order = np.argsort(slot[:count], kind="stable")
        order = order[np.isfinite(outcomes[order]).any(axis=1)]
        if len(order) < _LEAST_EXAMPLES:
            raise _too_little(history.settings)
        inputs = {name: _take_in_place(values, order) for name, values in arrays.items()}
        fallback, units = inputs.pop("fallback"), (centre[order], scale[order])
        origin, names = (row[order], slot[order]), tuple(forecaster.series_index.names)
        return cls(history.settings, inputs, outcomes[order], fallback, *origin, *units, names)


class _Outcomes:
    """A store of every step's value in every series, in 16 bytes each. The last given wins."""

    def __init__(self) -> None:
        self._keys, self._values = array("q"), array("d")

    def add(self, rows: Integers, slots: Integers, values: Floats) -> None:
        """Record values by their series' numbers `rows` and their `slots`."""
        self._keys.frombytes(_keys(rows, slots).tobytes())
        self._values.frombytes(np.asarray(values, np.float64).tobytes())

    def after(self, rows: Integers, slots: Integers, horizon: int) -> Iterator[Floats]:
        """Yield the values 1 to `horizon` steps after these origins, with NaN where absent."""
        keys, values = np.asarray(self._keys), np.asarray(self._values)
        order = np.argsort(keys, kind="stable")
        keys[:] = keys[order]
        values[:] = values[order]
        for ahead in range(1, horizon + 1):
            wanted = _keys(rows, slots + ahead)
            place = np.searchsorted(keys, wanted, "right") - 1
            yield np.where(keys[place] == wanted, values[place], np.nan)


def _keys(rows: Integers, slots: Integers) -> Integers:
    """Pack series numbers and slots into integers that sort by series and then by time."""
    return np.asarray((np.asarray(rows, np.int64) << 40) + np.asarray(slots, np.int64))


def _take_in_place(values: Singles, lines: Integers) -> Singles:
    """Return `values[lines]`, overwriting `values`, since a second copy may not fit in memory."""
    flat = values.reshape(len(values), -1)
    for first in range(0, flat.shape[1], _COLUMNS_AT_ONCE):
        columns = flat[:, first : first + _COLUMNS_AT_ONCE]
        columns[: len(lines)] = columns[lines]
    return values[: len(lines)]


def values_at(
    rows: Integers, slots: Integers, values: Floats, wanted_rows: Integers, wanted_slots: Integers
) -> Floats:
    """Look up values by series and slot, and return them as [n, k] with NaN where absent.

    `rows` (the series' numbers), `slots` and `values` are the columns of the table to search, with
    no pair repeated. `wanted_slots` [n, k] are looked up in the series `wanted_rows` [n].
    """
    index = pd.Index(_keys(rows, slots))
    found = index.get_indexer(_keys(wanted_rows[:, None], wanted_slots).ravel())
    return np.asarray(np.take(np.append(values, np.nan), found.reshape(wanted_slots.shape)))


def _too_little(settings: ForecastSettings) -> DataError:
    needed = Sizes.of(settings).window // 2 + settings.horizon + 2 * _LEAST_EXAMPLES
    return DataError(
        f"too little to train on: a series needs at least {needed} varying readings at step "
        f"{settings.step} and horizon {settings.horizon}, with at most half of the steps missing"
    )
