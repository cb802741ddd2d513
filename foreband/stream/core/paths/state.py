"""The state that totals, scenarios and schedules keep for each series."""

from typing import NamedTuple

from foreband.stream.core.paths import any_overload, copula, pending, recalibration, totals
from foreband.stream.core.paths.plan import Plan


class State(NamedTuple):
    """The state for one kind of forecast. Every array in it has a row for each series."""

    pending: pending.Pending
    copula: copula.Copula
    totals: totals.Totals
    recalibration: recalibration.Recalibration
    peaks: any_overload.PastPeaks


def initial(plan: Plan, length: int) -> State:
    """Return the state of one new series, for forecasts of up to `length` steps."""
    return State(
        pending.initial(length, len(plan.levels), plan.is_schedule),
        copula.initial(length),
        totals.initial(plan.odds),
        recalibration.initial(plan.odds, plan.is_schedule),
        any_overload.initial(),
    )
