"""Resolving the decomposer options that depend on the data: a period, and ARIMA's order.

The decomposers themselves are in `foreband.inference.decomposers`, since they also run in service.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from foreband.inference.decomposers import method_of, prepare
from foreband.schemas.manifest import Decomposer
from foreband.stream.core.base.sizes import Sizes
from foreband.training.data.examples import Examples


def season(sizes: Sizes) -> int:
    """Return the period, in steps, that `period = "season"` stands for.

    It is the shortest season, or else that season's largest divisor that fits twice in the window.
    Failing both, it is 2.
    """
    fitting = (n for n in range(sizes.window // 2, 1, -1) if sizes.cycle % n == 0)
    return next(fitting, 2)


def check(decomposer: Decomposer) -> None:
    """Raise ModelError if the decomposer has an unknown kind or option."""
    method_of(_runnable(decomposer, 2))


def settle(decomposers: Sequence[Decomposer], examples: Examples) -> tuple[Decomposer, ...]:
    """Return the decomposers with numbers for `period = "season"` and `order = "search"`."""
    settled: list[Decomposer] = []
    for decomposer in decomposers:
        known = _runnable(decomposer, season(examples.sizes))
        if decomposer.options.get("order") == "search":
            order = _best_order(known, settled, examples)
            known = replace(known, options=known.options | {"order": order})
        settled.append(known)
    return tuple(settled)


def _runnable(decomposer: Decomposer, period: int) -> Decomposer:
    """Replace "season" with `period`, and "search" with None, so that the decomposer can run."""
    options = dict(decomposer.options)
    if options.get("period") == "season":
        options["period"] = period
    if options.get("order") == "search":
        options["order"] = None
    return replace(decomposer, options=options)


def _best_order(
    arima: Decomposer, earlier: list[Decomposer], examples: Examples
) -> list[int] | None:
    """Choose ARIMA's (p, d, q) by AIC, on the window of the newest training row.

    `earlier` are the decomposers whose output it may read. If the search fails, None leaves the
    choice to each origin.
    """
    from pmdarima import auto_arima

    from foreband.training.recipes.task import Task

    newest = Task.rows(examples[examples.split()[0]])[0][-1:]
    method, inputs = method_of(arima), examples[newest].inputs
    prepare([*earlier, arima], inputs)  # raises if its source does not exist
    source = (inputs | prepare(earlier, inputs))[method.source]
    values = source[0, method.row, -method.span :].astype(np.float64)
    if period := arima.options.get("period"):
        values = values[period:] - values[:-period]
    try:
        with warnings.catch_warnings(action="ignore"):
            found = auto_arima(values, seasonal=False, max_p=4, max_d=1, max_q=2, maxiter=20)
    except ValueError:
        return None
    return [int(each) for each in found.order]
