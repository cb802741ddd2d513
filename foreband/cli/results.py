"""Prints the result of a backtest or a forecast on a terminal."""

import sys
from collections.abc import Iterator, Mapping
from typing import TextIO, TypeVar

import numpy as np

from foreband.arrays import Floats
from foreband.cli.printing import print_table, printable, wrapped
from foreband.evaluation.backtest.result import ALERTS, Backtest
from foreband.evaluation.scoring.misses import DQ_COLUMNS
from foreband.forecasting.result import ForecastResult
from foreband.quantiles import reference_level
from foreband.stream.models.formatting import describe

_Result = TypeVar("_Result")
_MOST_ROWS = 48
_MOST_SERIES = 12
_SKETCHED = 72
"""The number of targets in a backtest's sketch, at one character each."""
_BARS = "▁▂▃▄▅▆▇█"


def each_group(results: Mapping[str, _Result], stream: TextIO) -> Iterator[_Result]:
    """Yield each group's result, after printing the group's name if there are several."""
    for number, (group, result) in enumerate(results.items()):
        if len(results) > 1:
            print("\n" * bool(number) + f"Group {group}", file=stream, flush=True)
        yield result


def print_forecast(result: ForecastResult) -> None:
    """Print every step if there are few, and otherwise evenly spaced ones of the first series."""
    frame, names = result.forecasts, list(result.messages)[:_MOST_SERIES]
    own = frame[frame["series"].isin(names)]
    stride = -(-len(own) // _MOST_ROWS)
    shown = own[own.groupby("series").cumcount() % stride == 0]
    print_table(result.brief(shown))
    if len(shown) < len(frame):
        print(f"These are {len(shown)} of {len(frame):,} rows. --out FILE writes them all.")
    if len(totals := result.totals):
        print("\nTotals over all steps")
        totals = totals[totals["series"].isin(names)].sort_values("series", kind="stable")
        print_table(result.brief(totals))
    if result.settings.members:
        print("\nWeights of the members")
        print_table(result.shown_weights(names))
    if result.congestion:
        print(f"\n{wrapped(result.congestion)}")
    if len(overloads := result.shown_overloads):
        print_table(overloads.head(_MOST_ROWS))
        if len(overloads) > _MOST_ROWS:
            print(f"These are the worst {_MOST_ROWS}. In --out FILE, all have an excess.")


def print_backtest(result: Backtest, all_scores: bool) -> None:
    """Print the verdict, the main scores and a sketch, and say on stderr what was tested."""
    print(*map(wrapped, result.verdict), "", sep="\n")
    print_table(result.headline)
    print(wrapped(result.legend))
    if result.has_members:
        print("\nMean weights, and the share of forecasts from which each member was absent")
        print_table(result.shown_weights)
    _sketch(result)
    if len(worst := result.worst):
        print(f"\nThe worst of {len(result.series):,} series, by their loss over the naive one")
        print_table(worst)
    for heading, table in result.further_scores.items():
        print(f"\n{heading}")
        print_table(table)
        if heading == ALERTS:
            print(*map(wrapped, result.alert_verdict), sep="\n")
    if all_scores:
        print("\nAll scores")
        print_table(result.scores.drop(columns=DQ_COLUMNS))
        print("\nDynamic-quantile test. Small p: too many, too few or foreseeable misses.", end=" ")
        print("A dash: too short a test.")
        print_table(result.misses)
    for event in result.events:
        print(f"{event.model}: {describe(event)}")
    sys.stdout.flush()
    more = "" if all_scores else " --all-scores prints more."
    print(f"\n{wrapped(result.summary + more)}", file=sys.stderr)


def _sketch(result: Backtest) -> None:
    """Draw the first series' last readings and medians as lines of bar characters."""
    run, levels = result.excerpts.fans[0], np.array(result.settings.levels)
    is_target, index = run.leads > 0, reference_level(levels)
    actual, quantiles = run.extras["actual"][is_target], run.quantiles[is_target]
    known = np.flatnonzero(np.isfinite(actual))
    if len(known) < 2 or not _BARS.encode(sys.stdout.encoding or "ascii", "ignore"):
        return
    last = slice(max(known[-1] + 1 - _SKETCHED, 0), known[-1] + 1)
    actual, (lower, median, upper) = (
        actual[last],
        quantiles[last].T[[index, len(levels) // 2, -1 - index]],
    )
    low, high = np.nanmin([actual, median]), np.nanmax([actual, median])

    def bars(values: Floats) -> str:
        heights = (values - low) / (high - low or 1) * (len(_BARS) - 1)
        return "".join(" " if np.isnan(each) else _BARS[round(each)] for each in heights)

    print(f"\nThe last {len(actual)} steps of {printable(run.names[run.series[0]])}")
    print(f"readings  {bars(actual)}\nmedian    {bars(median)}")
    if (missed := (actual < lower) | (actual > upper)).any():
        print("outside   " + "".join(np.where(missed, "x", " ")).rstrip())
