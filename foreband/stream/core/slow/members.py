"""Decides when each series asks a slow member, and takes the answers that have come."""

import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from foreband.arrays import HUGE, NEVER, Flags, Integers, Singles
from foreband.quantiles import reference_level
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.series_index import SeriesIndex
from foreband.stream.core.base.sizes import Sizes
from foreband.stream.core.base.state_arrays import StateArrays
from foreband.stream.core.ingest.covariates import CovariateStore
from foreband.stream.core.slow import context, held
from foreband.stream.core.slow.context import Context, Windows
from foreband.stream.core.slow.held import Held

_RUN_IN_REQUESTS = 32


class Request(NamedTuple):
    """A question to a slow member about one series. Row 0 is the series, and NaN is a gap."""

    slot: int
    history: Singles
    """[1 + covariates, context] The steps up to the origin `slot`, in their own units."""
    future: Singles
    """[1 + covariates, steps] The known covariates over the steps that are to be forecast."""
    is_for_gate: bool = False


class Answer(NamedTuple):
    """A slow member's quantiles [steps, levels] from the origin `slot`, in the series' units."""

    slot: int
    quantiles: Singles
    is_for_gate: bool = False


@dataclass(eq=False)
class Exchange:
    """The requests of one series to one model. It is no part of the stored state."""

    series: str
    asked: int
    """The origin of the newest request."""
    answer: Answer | None = None
    """The newest answer. Any thread may replace it."""
    used: Answer | None = None


Send = Callable[[Exchange, Request], None]
"""A function that sets an exchange's `answer` to a request, at once, later or never."""


def run_in(settings: ForecastSettings) -> int:
    """Return the steps for which a slow member is asked before the first forecast that counts."""
    return max(_RUN_IN_REQUESTS * settings.slow_every, Sizes.of(settings).window)


def context_length(settings: ForecastSettings) -> int:
    """Return the number of steps of history that are kept for slow members."""
    return max(settings.slow_context, Sizes.of(settings).window)


class SlowMembers:
    """The part of a `Forecaster` that keeps long contexts and held answers, if any are needed."""

    def __init__(
        self, settings: ForecastSettings, sizes: Sizes, index: SeriesIndex, store: CovariateStore
    ) -> None:
        self._settings, self._sizes, self._index, self._store = settings, sizes, index, store
        self._steps = settings.horizon + settings.slow_every
        self._reference = reference_level(np.array(settings.levels))
        self._context = StateArrays(
            context.initial(context_length(settings), len(settings.covariates))
        )
        self._held: dict[str, StateArrays[Held]] = {}
        self._exchanges: dict[str, dict[int, Exchange]] = {}
        """By the model's key, and then by the series' row."""
        self.asked_from: Mapping[str, int] = {}
        """For any series that is not to ask from its start, the first slot at which it does."""

    @property
    def components(self) -> Mapping[str, StateArrays[Any]]:
        """The state arrays, by the names under which they are stored."""
        return {"context": self._context} | {f"held:{k}": rows for k, rows in self._held.items()}

    def allocate(self, components: Collection[str]) -> None:
        """Make sure that there are arrays for the held answers among the stored `components`."""
        for name in components:
            if name.startswith("held:"):
                self._held_by(name.removeprefix("held:"))

    def keep(self, keys: Collection[str]) -> None:
        """Drop the answers and the open requests of every model but those with these `keys`."""
        for key in self._held.keys() - keys:
            del self._held[key], self._exchanges[key]

    def forget(self, key: str, row: int) -> None:
        """Drop one series' held answer from a model."""
        if key in self._held:
            self._held[key].reset([row])

    def step(
        self, key: str, windows: Windows, wanted: Flags, cutoff: Integers, send: Send
    ) -> tuple[Singles, dict[int, Answer]]:
        """Send the requests that are due at some origins, and forecast from earlier answers.

        Returns standardised quantiles [origins, horizon, levels], and each answer that is used
        for the first time, by its origin. Pass those to `take`; no stored state changes until then.
        Covariates are taken as they were known at the times `cutoff`, in milliseconds.

        Each series asks at its own phase of the interval, so that a fleet's requests are spread
        evenly. One that has missed its turn asks at its next origin.
        """
        state, every = self._held_by(key).state, self._settings.slow_every
        answers = Held._make(each[windows.row] for each in state)
        fresh, newest = dict[int, Answer](), dict[int, Answer]()
        unwritten: dict[int, list[int]] = {}
        rings, first_row = dict[int, Context](), np.zeros_like(windows.row)
        for n, (row, slot) in enumerate(np.c_[windows.row, windows.slot].tolist()):
            exchange = self._exchange(key, row)
            if (answer := exchange.answer) and answer is not exchange.used:
                fresh[n] = newest[row] = exchange.used = answer
            if answer := newest.get(row):
                answers.slot[n], answers.quantiles[n] = answer.slot, answer.quantiles
            unwritten.setdefault(row, []).append(n)
            if slot < self.asked_from.get(exchange.series, NEVER):
                continue
            turn = slot - (slot + zlib.crc32(exchange.series.encode())) % every
            if wanted[n] and not turn <= exchange.asked <= slot:
                # A batch may hold later readings of the series, so they go into a copy one by one.
                if row not in rings:
                    rings[row] = Context._make(each[[row]] for each in self._context.state)
                context.write(rings[row], first_row, windows, np.array(unwritten.pop(row)))
                exchange.asked = slot
                send(exchange, self._request(rings[row], 0, windows, n, cutoff))
        return held.forecasts(answers, windows, self._sizes, self._reference), fresh

    def before_gate(self, key: str, windows: Windows, cutoff: Integers, send: Send) -> None:
        """Ask afresh about each series' latest origin, unless it has ceased to ask on its own."""
        for n, (row, slot) in enumerate(np.c_[windows.row, windows.slot].tolist()):
            if 0 <= slot - (exchange := self._exchange(key, row)).asked <= self._steps:
                request = self._request(self._context.state, row, windows, n, cutoff)
                exchange.asked = slot
                send(exchange, request._replace(is_for_gate=True))

    def at_gate(self, key: str, windows: Windows) -> Singles:
        """Return forecasts as `step` does, from the answers to `before_gate` that are not yet used.

        They are NaN for a series that has none. No other new answer counts, since it may have been
        asked for only a moment ago, and a backtest would then do better than the service.
        """
        answers = Held._make(each[windows.row] for each in self._held_by(key).state)
        answers.slot[:] = NEVER
        for n, row in enumerate(windows.row.tolist()):
            exchange = self._exchange(key, row)
            if (answer := exchange.answer) and answer.is_for_gate and answer is not exchange.used:
                answers.slot[n], answers.quantiles[n] = answer.slot, answer.quantiles
        return held.forecasts(answers, windows, self._sizes, self._reference)

    def take(self, windows: Windows, used: Sequence[tuple[str, Mapping[int, Answer]]]) -> None:
        """Store a batch's windows, and the answers that `step` gave for each model's key."""
        context.write(self._context.state, windows.row, windows, np.arange(len(windows.row)))
        for key, answers in used:
            for n, (slot, quantiles, _) in answers.items():
                state, row = self._held_by(key).state, windows.row[n]
                state.slot[row], state.quantiles[row] = slot, quantiles

    def _request(
        self, ring: Context, line: int, windows: Windows, n: int, cutoff: Integers
    ) -> Request:
        slot, known, horizon = int(windows.slot[n]), len(self._settings.known), self._sizes.horizon
        history = context.read(ring, line, slot, self._settings.slow_context)
        future = np.full((len(history), self._steps), np.nan, np.float32)
        if known:
            series = [self._index.names[windows.row[n]]]
            beyond = np.array([slot + 1 + horizon]), cutoff[n : n + 1], self._steps - horizon
            later = self._store.as_of(series, *beyond)[0, :known]
            values, masks = windows.covariates[n, :known, :, -horizon:].swapaxes(0, 1)
            # Only the horizon has been screened, so a covariate that is masked there stays so.
            is_given = np.c_[masks > 0, (masks[:, -1:] > 0) & (np.abs(later) < HUGE)]
            future[1 : 1 + known] = np.where(is_given, np.c_[values, later], np.nan)
        return Request(slot, history, future)

    def _exchange(self, key: str, row: int) -> Exchange:
        state, exchanges, series = (
            self._held_by(key).state,
            self._exchanges[key],
            self._index.names[row],
        )
        if row not in exchanges or exchanges[row].series != series:
            exchanges[row] = Exchange(series, int(state.slot[row]))
        return exchanges[row]

    def _held_by(self, key: str) -> StateArrays[Held]:
        if key not in self._held:
            initial = held.initial(self._steps, len(self._settings.levels))
            self._held[key] = StateArrays.fresh(initial, len(self._index.names))
            self._exchanges[key] = {}
        return self._held[key]
