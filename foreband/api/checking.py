"""The function `foreband.check_model`."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from foreband.arrays import Floats
from foreband.inference.plugins import load_model
from foreband.inference.protocol import Context, ask, is_model
from foreband.schemas.errors import ModelError
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.stream.core.base.grid import Grid
from foreband.stream.core.base.sizes import Sizes

_START = 1_767_225_600_000
"""The first of January 2026, in milliseconds since 1970."""
_LEVEL, _SWING = 5000.0, 500.0
"""The mean of the made-up series and the height of its cycle, far from any standardised scale."""


def check_model(model: Any, **settings: Any) -> None:
    """Check that a model keeps to the protocol of `foreband.Model`, on made-up series.

    The checks are that it answers in the right shape and in the series' units, that its quantiles
    ascend, that it copes with gaps, a flat series and missing covariates, that it leaves its
    context unchanged, and that no answer depends on earlier calls or on the rest of a batch.
    Abstaining is allowed on any series but the ordinary one.

    Args:
        model: The model, its class, or its name as the setting `members` would give it.
        **settings: The forecast settings that it is meant for, such as `step`, `horizon`,
            `coverages`, `known` and `past`.

    Raises:
        ForebandError: For the first check that fails, with what was expected.

    >>> class Last:
    ...     def forecast(self, context):
    ...         return context.history[-1:]
    >>> check_model(Last, horizon=3)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    foreband.schemas.errors.ModelError: Last fails on an ordinary series: ... shape [1], not ...
    """
    if isinstance(model, str):
        model = load_model(model)
    model = model() if isinstance(model, type) else model
    name = type(model).__name__
    if not is_model(model):
        raise ModelError(f"{name} is no model, as it has no method forecast(context)")
    cases = dict(_cases(ForecastSettings().changed(**settings)))

    def answers(case: str, contexts: Sequence[Context]) -> list[Floats]:
        given = copy.deepcopy(contexts)
        try:
            found = ask(model, given)
        except Exception as error:
            raise ModelError(f"{name} fails on {case}: {error}") from error
        if not all(map(_are_equal, given, contexts)):
            raise ModelError(f"{name} changes the context that it is given; work on a copy")
        return found

    first = {case: answers(case, [context])[0] for case, context in cases.items()}
    for case, quantiles in first.items():
        if (np.diff(quantiles) < -1e-6 * _SWING).any():
            raise ModelError(f"{name} has quantiles that do not ascend, on {case}")
    ordinary = next(iter(first.values()))
    if np.isnan(ordinary).all():
        raise ModelError(f"{name} abstains on an ordinary series; are its covariates named here?")
    median = ordinary[:, ordinary.shape[1] // 2]
    usual = next(iter(cases.values()))
    (mirrored,) = answers("a series in reverse", [replace(usual, history=usual.history[::-1])])
    # A model that works from covariates alone cannot know the level of a made-up series.
    reads_history = not np.array_equal(mirrored, ordinary, equal_nan=True)
    if reads_history and abs(np.nanmedian(median) - _LEVEL) > 5 * _SWING:
        raise ModelError(
            f"{name} forecasts {np.nanmedian(median):.4g} for a series around {_LEVEL:.0f}; a "
            "forecast must be in the units of the history"
        )

    def compare(again: Callable[[], list[Floats]], fault: str) -> None:
        for (case, before), after in zip(first.items(), again(), strict=True):
            if not np.allclose(before, after, rtol=1e-4, atol=1e-4 * _SWING, equal_nan=True):
                raise ModelError(f"{name} {fault}, on {case}")

    compare(
        lambda: [answers(case, [cases[case]])[0] for case in reversed(cases)][::-1],
        "gives another forecast when it is asked again; it must keep no state, and fix any seed",
    )
    compare(
        lambda: answers("a batch of series", [*cases.values()]),
        "gives another forecast in a batch than alone",
    )


def _cases(settings: ForecastSettings) -> Iterator[tuple[str, Context]]:
    """Yield made-up contexts with their descriptions, of which the first is an ordinary one."""
    sizes, grid, random = Sizes.of(settings), Grid(settings), np.random.default_rng(0)
    steps = np.arange(sizes.window + sizes.horizon)
    cycle = np.sin(2 * np.pi * steps / sizes.cycle)
    history = (_LEVEL + _SWING * (cycle + random.normal(0, 0.1, len(steps))))[: sizes.window]
    covariates = {
        name: 10 + cycle + random.normal(0, 1, len(steps)) for name in settings.covariates
    }
    for name in settings.past:
        covariates[name][sizes.window :] = np.nan
    times = grid.label(grid.containing(np.array([_START])) + steps)
    everywhere = np.ones(sizes.window, bool)
    ordinary = Context(
        "ordinary", history, everywhere, covariates, settings.levels, times, settings.timezone
    )
    yield "an ordinary series", ordinary
    gaps = random.random(sizes.window) > 0.4
    yield "a series with gaps", replace(ordinary, series="gaps", observed=gaps)
    yield "a series of zeros", replace(ordinary, series="zeros", history=0 * history)
    yield "a negative series", replace(ordinary, series="negative", history=-history / 1000)
    if covariates:
        missing = {name: values * np.nan for name, values in covariates.items()}
        yield "a series with missing covariates", replace(ordinary, covariates=missing)


def _are_equal(one: Context, other: Context) -> bool:
    arrays = ([c.history, c.observed, c.milliseconds, *c.covariates.values()] for c in (one, other))
    return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*arrays, strict=False))
