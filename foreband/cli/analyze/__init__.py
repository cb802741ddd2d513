"""`foreband analyze`, whose subcommands run the studies of `foreband.analysis` on a file."""

import typer

from foreband.cli.analyze import markets, prices, records, states
from foreband.cli.flags import with_flags

analyze = typer.Typer(
    help="Offline studies of risk, drivers and alerts.\n\n\b\n"
    "foreband analyze tail-risk oil.csv --target brent --report risk.html",
    no_args_is_help=True,
)
for command in (*markets.COMMANDS, *states.COMMANDS, *prices.COMMANDS, *records.COMMANDS):
    analyze.command()(with_flags(command))
