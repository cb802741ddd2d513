"""A backtest or a forecast, as a terminal shows it."""

from foreband.cli.printing import print_table
from foreband.evaluation.upcoming.result import Upcoming

_MOST_ROWS = 48
_MOST_SERIES = 12


def print_forecast(result: Upcoming) -> None:
    """Every step if there are few, and else evenly spaced ones of the first series."""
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
