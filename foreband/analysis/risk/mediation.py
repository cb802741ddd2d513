"""The study of mediation: does a cause, or its tail risk, reach an outcome through a channel?"""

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
_SPARE_ROWS = 20
"""The rows that a fit needs beyond its columns."""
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
    """Split the effect of `cause` on `outcome` into a direct part and one through each `channel`.

    This describes the whole sample, and is no forecast. Every regression also holds each `control`,
    and `lags` earlier rows of the outcome and the channel. Columns named in `growth` enter as log
    changes in per cent. With `risk_level`, the cause and the channels are prices, and enter as
    their CAViaR risk at that level, once for each tail. The study is repeated for each label in the
    column `regime`, or for the regimes of a VAR on `regime_var`: a price, demand and money.

    The tables are `effects` and `paths`, and where they apply `risks` and `regimes`. `rows` has the
    variables as they entered.

    >>> x, u, v = np.random.default_rng(0).normal(size=(3, 500))
    >>> frame = pd.DataFrame({"oil": x, "gas": x + u, "cpi": 2 * x - (x + u) + v})
    >>> study = mediation(frame, cause="oil", channel="gas", outcome="cpi")
    >>> study["effects"][["mediation", "role"]].to_numpy().tolist()
    [['partial', 'buffer']]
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
"""By tail, channel and regime: the count of rows, and the fit or why there is none."""


def _listed(frame: pd.DataFrame, names: Names) -> list[str]:
    return [column_meant(frame, name) for name in ([names] if isinstance(names, str) else names)]


def _label(cell: object) -> str:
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
    """By tail, `values` with each price replaced by its risk, which grows with the tail."""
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
    """`sample` has the cause, the channel, the outcome and then the controls."""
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
    if len(rows) < rows.shape[1] + _SPARE_ROWS:
        return "too few rows"
    values = rows.to_numpy()
    varies = values.std(axis=0) > 1e-9 * np.abs(values).max(axis=0)
    if not varies[:3].all():
        return "collinear"
    # A control that rests throughout, as a dummy may within a regime, is part of the intercept.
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
