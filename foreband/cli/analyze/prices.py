"""The command `analyze overnight`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from foreband.cli.analyze.clock import ClockFlags
from foreband.cli.analyze.output import OutputFlags
from foreband.cli.flags import TableFlags, flag
from foreband.schemas.errors import DataError

if TYPE_CHECKING:
    from foreband.analysis import Study


def overnight(
    file: TableFlags,
    output: OutputFlags,
    timezone: Annotated[
        str | None, flag("The exchange's time zone, if the dates state a zone.", "ZONE")
    ] = None,
    factors: Annotated[
        Path | None,
        flag("A file of daily factor returns: market, and any of smb, hml and mom.", "FILE"),
    ] = None,
    portfolios: Annotated[
        int, flag("The number of portfolios in each monthly sort (default 5).", "N")
    ] = 5,
    open_hours: Annotated[
        float | None, flag("The hours from open to close, to compare returns per hour.", "HOURS")
    ] = None,
    min_price: Annotated[
        float | None, flag("Leave out an instrument while its price is below this.", "PRICE")
    ] = None,
) -> None:
    """Split daily returns into overnight and intraday, and test which part signals foretell.

    \b
    foreband analyze overnight futures_ohlc_daily.csv --min-price 1 --report overnight.html
    foreband analyze overnight stocks.csv --series-column ticker --open-hours 6.5
    """

    def work() -> "Study":
        from foreband.analysis.trading.overnight_returns import overnight

        clock = ClockFlags(timezone=timezone)
        prices, _ = clock.read(file)
        try:
            returns = (
                clock.read(TableFlags(factors, date_order=file.date_order))[0] if factors else None
            )
        except DataError as error:
            raise DataError(f"--factors: {error}") from None
        return overnight(
            prices,
            factors=returns,
            portfolios=portfolios,
            open_hours=open_hours,
            min_price=min_price,
        )

    output.show(work, file.file, factors)


COMMANDS: tuple[Callable[..., None], ...] = (overnight,)
