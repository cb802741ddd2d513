"""The commands `analyze tail-risk` and `analyze mediation`."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from foreband.cli.analyze.clock import ClockFlags
from foreband.cli.analyze.output import OutputFlags
from foreband.cli.flags import TableFlags, flag, rewording_errors
from foreband.schemas.errors import DataError, SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from foreband.analysis import Study

Columns = list[str] | None


def tail_risk(
    file: TableFlags,
    clock: ClockFlags,
    output: OutputFlags,
    returns: Annotated[
        bool, flag("The column holds returns, not prices.", None, "--returns")
    ] = False,
    level: Annotated[float, flag("The probability of each tail (default 0.05).", "SHARE")] = 0.05,
    test_from: Annotated[
        str | None, flag("Test from this time on. By default the last 25% is tested.", "TIME")
    ] = None,
) -> None:
    """Forecast both tails of one series' returns with CAViaR, and backtest them.

    \b
    foreband analyze tail-risk oil.csv --target brent --test-from 2015-01-01 --report risk.html
    """

    def work() -> "Study":
        from foreband.analysis.risk.tails import tail_risk

        frame, _ = clock.read(file)
        if frame.shape[1] != 1:
            raise DataError(f"name one series with --target, of: {', '.join(frame.columns)}")
        return tail_risk(frame.iloc[:, 0], returns=returns, level=level, test_from=test_from)

    output.show(work, file.file)


def mediation(
    file: TableFlags,
    clock: ClockFlags,
    output: OutputFlags,
    cause: Annotated[str, flag("The column whose effect is split.", "COLUMN")],
    channel: Annotated[
        list[str], flag("A column through which the effect may pass. Repeatable.", "COLUMN")
    ],
    outcome: Annotated[str, flag("The column on which the cause acts.", "COLUMN")],
    control: Annotated[
        Columns, flag("A column that every regression holds fixed. Repeatable.", "COLUMN")
    ] = None,
    lags: Annotated[
        int, flag("The number of lags of the outcome and channel to hold fixed (default 1).", "N")
    ] = 1,
    growth: Annotated[
        Columns, flag("Use this column's log change in its place. Repeatable.", "COLUMN")
    ] = None,
    risk_level: Annotated[
        float | None,
        flag(
            "Use the value at risk of the cause and channels at this level, such as 0.05.", "SHARE"
        ),
    ] = None,
    regime: Annotated[
        str | None, flag("Repeat the study for each label in this column.", "COLUMN")
    ] = None,
    regime_var: Annotated[
        str | None, flag("Find the regimes by a VAR on these columns.", "PRICE,DEMAND,MONEY")
    ] = None,
) -> None:
    """Test whether a cause, or its tail risk, reaches an outcome through a channel.

    \b
    foreband analyze mediation prices.csv --cause oil --channel copper --outcome cpi \\
        --growth cpi --risk-level 0.05
    """

    def work() -> "Study":
        from foreband.analysis.risk.mediation import mediation
        from foreband.tables.base.cells import name_key

        drivers = [name.strip() for name in regime_var.split(",")] if regime_var else []
        names = [outcome, cause, *channel, *(control or ()), *drivers]
        # The reader names a column as it was asked for, so two spellings of one name must be
        # reduced to one.
        spellings = {name_key(name): name for name in reversed(names)}
        once = [spellings[name_key(name)] for name in names]
        return mediation(
            _columns(file, clock, list(dict.fromkeys(once)), regime),
            cause=cause,
            channel=channel,
            outcome=outcome,
            control=control or (),
            lags=lags,
            growth=growth or (),
            risk_level=risk_level,
            regime=regime,
            regime_var=drivers,
        )

    output.show(work, file.file)


def _columns(
    file: TableFlags, clock: ClockFlags, names: list[str], regime: str | None
) -> "pd.DataFrame":
    """Read the numeric columns `names`, and the column of `regime` labels if there is one."""
    if file.series_column:
        return clock.read(file)[0]
    if file.target:
        raise SettingsError("--target is for a long table; here --cause and the rest name columns")
    with rewording_errors({"--target": "the study's column"}):
        frame, step = clock.read(replace(file, target=names))
    if regime and regime not in frame:
        # The reader accepts text only as the names of series. So read the file again as a long
        # table with a series for each label, and see which series has a value at each time.
        by_label = replace(file, target=names[:1], series_column=regime)
        with rewording_errors(
            {"--series-column": "--regime", "names no series": "names no regime"}
        ):
            split, _ = replace(clock, step=step).read(by_label)
        frame[regime] = split.dropna(how="all").idxmax(axis=1)
    return frame


COMMANDS: tuple[Callable[..., None], ...] = (tail_risk, mediation)
