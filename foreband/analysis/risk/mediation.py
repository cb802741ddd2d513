"""The `mediation` study: does a cause, or its tail risk, reach an outcome through a channel?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from foreband.analysis.risk import regimes, tail_models
from foreband.analysis.risk.baron_kenny import Paths
from foreband.analysis.study import Chart, Section, Study
from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.base.cells import column_meant

Names = str | Sequence[str]

_ALL = "all"
"""The regime label of the fit to all rows."""
_SPARE_ROWS = 20
"""The number of rows that a fit needs beyond its number of columns."""
_MOST_REGIMES = 20


def mediation(
    frame: pd.DataFrame,
    *,
    cause: str,
    channel: Names,
    outcome: str,
    control: Names = (),
    lags: int = 1,
    growth: Names = (),
    risk_level: float | None = None,
    regime: str | None = None,
    regime_var: Sequence[str] = (),
) -> Study:
    """Split the effect of a cause on an outcome into a direct part and one through a channel.

    The method is mediation analysis by three regressions (Baron and Kenny 1986), with Sobel's
    (1982) test of the indirect effect and standard errors that are robust to heteroskedasticity.
    The options for tail risk and regimes follow Jia, Dong and Wang (2022). The study describes the
    whole sample: it is no forecast, and no proof of a cause.

    Args:
        frame: A table with a column for each variable. Rows are taken in the order of its index,
            which usually holds times.
        cause: The column whose effect is split.
        channel: The column through which the effect may pass (the mediator), or several. Each gets
            a fit of its own.
        outcome: The column on which the cause acts.
        control: One or more columns that every regression holds fixed.
        lags: The number of earlier rows of the outcome and of the channel that every regression
            also holds fixed.
        growth: One or more of the columns above that enter as their log change from row to row, in
            per cent.
        risk_level: The probability of a tail, such as 0.05. If it is given, the cause and the
            channels must be prices. Each is replaced by the value at risk of its log returns, from
            a CAViaR model (Engle and Manganelli 2004), and the study is run once for each tail.
        regime: A column with up to 20 distinct labels. The study is repeated on the rows of each
            label.
        regime_var: Three columns, which hold a price, demand and the money supply. A structural
            vector autoregression on them labels each row `commodity`, `financial`, `dual` or
            `neither`, and the study is repeated for each label. It cannot be combined with
            `regime`.

    Returns:
        A `Study` with these tables:
        - `effects`: the total, direct and indirect effect of one unit of the cause, for each
          channel and regime, and for each tail with `risk_level`. `mediation` is `full`, `partial`,
          `none` or `no effect`, or says why a regime has no fit. `role` says whether a partial
          channel is an `amplifier` or a `buffer` of the direct effect.
        - `paths`: the coefficients a (cause to channel) and b (channel to outcome), and the
          p-values.
        - `risks`, with `risk_level` only: the CAViaR form chosen for each price and tail.
        - `regimes`, with `regime` or `regime_var` only: the number of rows in each regime.
        Its `rows` has the variables as they entered the regressions.

    Raises:
        DataError: A column is missing, not numeric, constant or collinear with others, a price is
            not positive, or there are too few complete rows.
        SettingsError: An option is out of range, a column has two roles, or two options conflict.

    Example:
        Oil raises the index by 2 directly, and lowers it by 1 through gas.
        >>> oil, *noise = np.random.default_rng(0).normal(size=(3, 5000))
        >>> gas = oil + noise[0]
        >>> frame = pd.DataFrame({"oil": oil, "gas": gas, "cpi": 2 * oil - gas + noise[1]})
        >>> study = mediation(frame, cause="oil", channel="gas", outcome="cpi")
        >>> effects = study["effects"].loc["gas", "all"]
        >>> [round(float(effects[name]), 1) for name in ("total", "direct", "indirect")]
        [1.0, 2.0, -1.0]
        >>> effects["mediation"], effects["role"]
        ('partial', 'buffer')
    """
    cause, outcome = column_meant(frame, cause), column_meant(frame, outcome)
    channels, controls, growing, drivers = (
        _listed(frame, names) for names in (channel, control, growth, regime_var)
    )
    used = [cause, *channels, outcome, *controls]
    risky = [] if risk_level is None else [cause, *channels]
    _check_options(used, channels, growing, risky, lags, regime, drivers)
    for name in (*used, *drivers, *filter(None, [regime])):
        if (count := list(frame.columns).count(name)) != 1:
            columns = ", ".join(map(str, frame.columns))
            raise DataError(f"there are {count} columns named {name!r} among: {columns}")
    given = pd.DataFrame({name: tail_models.numbers(frame[name]) for name in (*used, *drivers)})
    values = given[used].dropna(how="all")
    for name in growing:
        values[name] = tail_models.log_returns(given[name])

    samples, extras = {"": values}, {}
    if risk_level is not None:
        samples, extras["risks"] = _risks(values, risky, risk_level)
    labels = None if regime is None else frame[regime].dropna().map(_label)
    rule = f"From the column {regime}."
    if drivers:
        labels, order = regimes.structural_regimes(given[drivers])
        rule = (
            f"From a VAR of order {order}. Over the last {regimes.WINDOW} rows, the surprises in "
            f"{drivers[0]} correlate by {regimes.THRESHOLD} or more in size with the shocks to "
            f"{drivers[1]} (commodity), to {drivers[2]} (financial), both (dual) or neither."
        )
    if labels is not None:
        labels = labels.reindex(values.index).dropna()
        extras["regimes"] = _regimes(labels, rule)

    found = {
        (tail, name, label): each
        for tail, sample in samples.items()
        for name in channels
        for label, each in _by_regime(
            sample[[cause, name, outcome, *controls]], lags, labels
        ).items()
    }
    sections = _tables(found, by_tail=bool(risky))
    subject = f"the tail risk of {cause}" if risky else cause
    summary = _summary(subject, outcome, found)
    return Study("Mediation", summary, sections | extras, _rows(samples, risky, labels))


Found = dict[tuple[str, str, str], tuple[int, Paths | str]]
"""The number of rows and the fit, or the reason for having none, by (tail, channel, regime)."""


def _listed(frame: pd.DataFrame, names: Names) -> list[str]:
    return [column_meant(frame, name) for name in ([names] if isinstance(names, str) else names)]


def _label(cell: object) -> str:
    """Return a regime's label as text. A whole number that was read as a float loses its ".0"."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _check_options(
    used: list[str],
    channels: list[str],
    growing: list[str],
    risky: list[str],
    lags: int,
    regime: str | None,
    drivers: list[str],
) -> None:
    faults = {
        "name at least one --channel": not channels,
        "a column may be named only once among --cause, --channel, --outcome and --control": (
            len(set(used)) < len(used)
        ),
        "--growth takes a column that is the cause, a channel, the outcome or a control": (
            set(growing) - set(used)
        ),
        "with --risk-level the cause and the channels are prices, so leave them out of --growth": (
            set(growing) & set(risky)
        ),
        "--lags takes a whole number, from 0": not isinstance(lags, int | np.integer) or lags < 0,
        "give --regime or --regime-var, not both": regime and drivers,
        "--regime-var takes three columns: a price, demand and money": (
            drivers and not len(drivers) == len(set(drivers)) == 3
        ),
    }
    for message, is_so in faults.items():
        if is_so:
            raise SettingsError(message)


def _risks(
    values: pd.DataFrame, prices: list[str], level: float
) -> tuple[dict[str, pd.DataFrame], Section]:
    """Replace each of `prices` by its value at risk, and return a copy of `values` for each tail.

    The lower quantile is negated, so that in both tails a larger value means more risk. The section
    describes the CAViaR models.
    """
    samples, rows = {"lower": values.copy(), "upper": values.copy()}, {}
    for name in prices:
        moves = tail_models.log_returns(values[name])
        tail_models.check_returns(moves, level, "--risk-level")
        returns = moves.to_numpy()
        for tail, sign, each in (("lower", -1, level), ("upper", 1, 1 - level)):
            form = str(tail_models.validation_losses(returns, each).idxmin())
            quantiles = tail_models.TailModel.fit(form, each, returns).quantiles(returns)[:-1]
            samples[tail][name] = pd.Series(sign * quantiles, moves.index)
            hits = sign * (returns - quantiles) > 0
            rows[name, tail] = form, hits.mean(), sign * quantiles.mean()
    index = pd.MultiIndex.from_tuples(list(rows), names=["price", "tail"])
    table = pd.DataFrame(list(rows.values()), index, ["form", "hit rate", "mean risk"])
    charts = tuple(
        Chart("lines", f"Risk in the {tail} tail", sample[prices], y="per cent")
        for tail, sample in samples.items()
    )
    note = f"CAViaR quantiles of log returns at level {level:g}, fitted to the whole sample."
    return samples, Section("Risks", note, table, charts)


def _regimes(labels: pd.Series, rule: str) -> Section:
    counts = labels.value_counts().sort_index().rename_axis("regime")
    if not 0 < len(counts) <= _MOST_REGIMES or _ALL in counts:
        raise DataError(
            f"--regime needs from 1 to {_MOST_REGIMES} labels, none of them {_ALL!r}; "
            f"its column has {len(counts)}"
        )
    table = pd.DataFrame({"rows": counts, "share": counts / len(labels)})
    return Section("Regimes", rule, table)


def _by_regime(
    sample: pd.DataFrame, lags: int, labels: pd.Series | None
) -> dict[str, tuple[int, Paths | str]]:
    """Fit the paths to all rows and to each regime's, and return each fit with its number of rows.

    The columns of `sample` are the cause, the channel, the outcome and then the controls. Raises
    `DataError` if the fit to all rows fails.
    """
    # Lags are taken first, so that a regime's first row follows the row that really came before.
    stretch = tail_models.after_long_gap(sample.index).cumsum()
    lagged = sample.iloc[:, 1:3].groupby(stretch)
    earlier = [lagged.shift(lag) for lag in range(1, min(lags, len(sample)) + 1)]
    rows = pd.concat([sample, *earlier], axis=1).dropna()
    whole = _fit(rows)
    if isinstance(whole, str):
        names = ", ".join(map(str, sample.columns))
        raise DataError(
            f"{len(rows)} complete rows are too few; give more, or fewer controls and --lags"
            if whole == "too few rows"
            else f"one of {names} is constant, or a mix of the others and their lags; leave it out"
        )
    parts = {} if labels is None else dict(list(rows.groupby(labels.reindex(rows.index))))
    return {_ALL: (len(rows), whole)} | {
        str(label): (len(part), _fit(part)) for label, part in parts.items()
    }


def _fit(rows: pd.DataFrame) -> Paths | str:
    """Fit the paths to complete rows, or return the reason why they cannot be fitted."""
    if len(rows) < rows.shape[1] + _SPARE_ROWS:
        return "too few rows"
    values = rows.to_numpy()
    varies = values.std(axis=0) > 1e-9 * np.abs(values).max(axis=0)
    if not varies[:3].all():
        return "collinear"
    # A constant control, as a dummy may be within one regime, is absorbed by the intercept.
    values = values[:, varies]
    if np.linalg.eigvalsh(np.corrcoef(values.T))[0] < 1e-10:
        return "collinear"
    return Paths.fit(values[:, 0], values[:, 1], values[:, 2], values[:, 3:])


def _tables(found: Found, by_tail: bool) -> dict[str, Section]:
    effects: list[dict[str, object]] = []
    details: list[dict[str, float]] = []
    for count, paths in found.values():
        if isinstance(paths, str):
            effects.append({"rows": count, "mediation": paths, "role": ""})
            details.append({})
            continue
        sizes = {name: getattr(paths, name).value for name in ("total", "direct", "indirect")}
        effects.append({"rows": count, **sizes, "mediation": paths.verdict, "role": paths.role})
        tested = {"a": paths.a, "b": paths.b, "total": paths.total, "direct": paths.direct}
        details.append(
            {"a": paths.a.value, "b": paths.b.value}
            | {f"{name} p": each.p_value for name, each in tested.items()}
            | {"Sobel p": paths.indirect.p_value}
        )
    index = pd.MultiIndex.from_tuples(list(found), names=["tail", "channel", "regime"])
    index = index if by_tail else index.droplevel("tail")
    table = pd.DataFrame(effects, index)
    bars = table[["direct", "indirect"]].set_axis([", ".join(map(str, key)) for key in index])
    return {
        "effects": Section(
            "Effects",
            "The change in the outcome for one unit of the cause. A buffer works against the "
            "direct effect, and an amplifier with it.",
            table,
            (Chart("bars", "Direct and indirect effects", bars),),
        ),
        "paths": Section(
            "Paths",
            "a leads from the cause to the channel, and b from there to the outcome.",
            pd.DataFrame(details, index),
        ),
    }


def _summary(subject: str, outcome: str, found: Found) -> str:
    fitted = {key: paths for key, (_, paths) in found.items() if isinstance(paths, Paths)}
    passing = [
        f"{channel} ({', '.join(filter(None, details))})"
        for (tail, channel, label), paths in fitted.items()
        if paths.verdict in ("partial", "full")
        for details in [(tail and f"{tail} tail", f"{label} rows", paths.role or "full")]
    ]
    effects = sum(paths.total.is_significant for paths in fitted.values())
    return (
        f"At 5%, {subject} has an effect on {outcome} in {effects} of {len(fitted)} fits. "
        + (f"It passes through {'; '.join(passing)}. " if passing else "No channel carries it. ")
        + "This describes the whole sample: it is no forecast, and no proof of a cause."
    )


def _rows(
    samples: dict[str, pd.DataFrame], risky: list[str], labels: pd.Series | None
) -> pd.DataFrame:
    parts = [sample[risky].add_suffix(f" {tail} risk") for tail, sample in samples.items()]
    parts.append(next(iter(samples.values())).drop(columns=risky))
    if labels is not None:
        parts.append(labels.reindex(parts[0].index).to_frame("regime"))
    return pd.concat(parts, axis=1)
