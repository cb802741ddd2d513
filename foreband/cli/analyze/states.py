"""The commands `analyze risk-state` and `analyze factor-index`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

from foreband.cli.analyze.clock import ClockFlags
from foreband.cli.analyze.output import OutputFlags
from foreband.cli.flags import TableFlags, flag, rewording_errors
from foreband.schemas.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from foreband.analysis import Study


@dataclass
class BarFlags:
    """The flags that name the columns of a price bar, other than the close."""

    open: Annotated[str | None, flag("The column of opening prices.", "COLUMN")] = None
    high: Annotated[str | None, flag("The column of highest prices.", "COLUMN")] = None
    low: Annotated[str | None, flag("The column of lowest prices.", "COLUMN")] = None
    volume: Annotated[str | None, flag("The column of traded volume.", "COLUMN")] = None
    settlement: Annotated[str | None, flag("The column of settlement prices.", "COLUMN")] = None

    def read(self, file: TableFlags, clock: ClockFlags) -> "pd.DataFrame":
        """Read the one `--target` as `close`, and each other column under its flag's name."""
        from foreband.tables.base.cells import listing

        bars, _ = clock.read(file)
        if bars.shape[1] != 1:
            raise DataError(f"name one column of closes with --target, of {listing(bars.columns)}")
        bars.columns = ["close"]
        for role, name in vars(self).items():
            if name:
                with rewording_errors({"--target": f"--{role}"}):
                    bars[role] = clock.read(replace(file, target=[name]))[0].iloc[:, 0]
        return bars


def risk_state(
    file: TableFlags,
    clock: ClockFlags,
    bars: BarFlags,
    output: OutputFlags,
    window: Annotated[
        int | None,
        flag("The number of returns in a spectrum (default: a day's own, or 110 daily ones).", "N"),
    ] = None,
    ahead: Annotated[int, flag("Days from a prediction to its target (default 1).", "N")] = 1,
    test_from: Annotated[
        str | None, flag("Test from this day on. By default the later half is tested.", "TIME")
    ] = None,
    refit: Annotated[int, flag("Days between fits (default 250).", "N")] = 250,
    evening: Annotated[
        str | None, flag("Rows from this time of day on count for the next trading day.", "HH:MM")
    ] = None,
    differences: Annotated[
        bool,
        flag(
            "Use differences, not log returns, to allow prices of 0 or less.", None, "--differences"
        ),
    ] = False,
) -> None:
    """Label days normal or risk by their multifractal spectra, and predict the labels.

    The labels come from a mixture model. Classifiers are tested on later days, beside baselines.

    \b
    foreband analyze risk-state copper.csv --target close --high high --low low --volume volume
    """

    def work() -> "Study":
        from foreband.analysis.states.risk_states import risk_state

        return risk_state(
            bars.read(file, clock),
            window=window,
            ahead=ahead,
            test_from=test_from,
            refit=refit,
            evening=evening,
            differences=differences,
        )

    output.show(work, file.file)


def factor_index(
    file: TableFlags,
    clock: ClockFlags,
    output: OutputFlags,
    reverse: Annotated[
        list[str] | None, flag("An indicator for which lower is better. Repeatable.", "COLUMN")
    ] = None,
    anchor: Annotated[
        list[str] | None,
        flag("An indicator that fixes a factor's order and sign. Repeatable.", "COLUMN"),
    ] = None,
    factors: Annotated[
        int | None, flag("The number of factors (default: those with eigenvalues above 1).", "N")
    ] = None,
    normalize: Annotated[
        bool,
        flag(
            "Rotate with Kaiser's normalisation (the default).", None, "--normalize/--no-normalize"
        ),
    ] = True,
    at: Annotated[str | None, flag("Use only this cross-section of a panel.", "TIME")] = None,
    fit_until: Annotated[
        str | None, flag("Fit the factors up to this time, and only score later rows.", "TIME")
    ] = None,
) -> None:
    """Rank countries, sites or times by one index of many correlated indicators.

    Each --target is an indicator. With --series-column, the table is a panel.

    \b
    foreband analyze factor-index countries.csv --series-column country --reverse co2 --at 2019
    """

    def work() -> "Study":
        from foreband.analysis.indices.factors import factor_index

        table, _ = clock.read(file)
        if file.series_column and len(file.target or ()) != 1:
            table = _panel(table, file.target)
        return factor_index(
            table,
            reverse=reverse or (),
            anchor=anchor or (),
            factors=factors,
            normalize=normalize,
            at=at,
            fit_until=fit_until,
        )

    output.show(work, file.file)


def _panel(wide: "pd.DataFrame", targets: list[str] | None) -> "pd.DataFrame":
    """Reshape columns named `series/indicator` into a panel, with rows indexed by (series, time).

    If the names do not have that form, each column is an indicator, and the table is returned as it
    is.
    """
    import pandas as pd

    names, first = set(wide.columns), wide.columns[0]
    # Either part may hold a slash, so find the cut at which each series has every indicator.
    for cut in (place + 1 for place in reversed(range(len(first))) if first[place] == "/"):
        found = targets or [name[cut:] for name in wide if name.startswith(first[:cut])]
        found = list(dict.fromkeys(found))
        ending = f"/{max(found, key=len)}"
        owners = [name.removesuffix(ending) for name in wide if name.endswith(ending)]
        if len(found) > 1 and names == {f"{owner}/{name}" for owner in owners for name in found}:
            parts = {
                owner: wide[[f"{owner}/{name}" for name in found]].set_axis(found, axis=1)
                for owner in owners
            }
            return pd.concat(parts, names=["series"])
    return wide


COMMANDS: tuple[Callable[..., None], ...] = (risk_state, factor_index)
