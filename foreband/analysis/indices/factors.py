"""The `factor_index` study: a composite index by factor analysis (Zhang and Zhang 2021)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from foreband.analysis.indices.factor_model import anchored, bartlett, components, kmo, varimax
from foreband.analysis.indices.indicator_table import checked, filled, independent, times_of
from foreband.analysis.study import Chart, Section, Study
from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.base.cells import column_meant, listing
from foreband.tables.reader import parse_time

_MOST_LINES = 6
"""The most series of a panel that the chart of the index draws."""


def factor_index(
    indicators: pd.DataFrame,
    *,
    reverse: Sequence[str] = (),
    anchor: Sequence[str] = (),
    factors: int | None = None,
    normalize: bool = True,
    at: str | None = None,
    fit_until: str | None = None,
) -> Study:
    """Rank countries, sites or times by one index of many correlated indicators.

    The method is factor analysis by principal components, as Zhang and Zhang (2021) use it for a
    low-carbon index. The indicators are standardised, and their leading components are rotated by
    varimax (Kaiser 1958). The index is the sum of a row's factor scores, each weighted by the
    percentage of the variance that its factor explains. Unless `fit_until` is given, the index
    describes the whole sample in hindsight.

    A missing value takes its series' last value, or else the mean of the other series at that time.
    An indicator that is perfectly correlated with an earlier one is dropped.

    Args:
        indicators: A table with a numeric column for each indicator, and more rows than columns.
            Its index holds names (a cross-section), times, or (series, time) pairs (a panel).
        reverse: The indicators for which lower is better. They are negated first.
        anchor: Indicators that fix the order and the signs of the factors. The first factor is the
            one that best matches the first anchor, and rises with it, and so on. A factor with no
            anchor rises with its strongest indicator.
        factors: The number of factors to keep. By default, those with an eigenvalue above 1.
        normalize: Whether the rotation uses Kaiser's normalisation, which gives every indicator the
            same weight.
        at: A time, such as "2019". Only the panel's cross-section at that time is used.
        fit_until: A time. The factors are fitted to the rows up to and including it, and later rows
            are scored with that fit. It cannot be combined with `at`.

    Returns:
        A `Study` with these tables:
        - `ranking`: the factor scores, the index and the rank of each row, best first. For a panel
          it holds the newest time.
        - `adequacy`: the Kaiser-Meyer-Olkin measure and Bartlett's test of sphericity.
        - `eigenvalues`: the variance of each component, before rotation.
        - `factors`: each factor's anchor and weight.
        - `loadings`: each indicator's rotated loadings, and its effect on the index.
        Its `rows` has every row's factor scores, in standard deviations, with its index, its rank
        and whether it was fitted.

    Raises:
        DataError: There are too few rows or indicators, an indicator is constant or not numeric,
            some are collinear, or Bartlett's test finds no common factor.
        SettingsError: An option names no indicator, is out of range, or does not suit the kind of
            table.

    Example:
        >>> sites = {"solar": [9, 6, 4, 2, 1], "wind": [8, 7, 3, 3, 1], "coal": [1, 3, 6, 8, 8]}
        >>> study = factor_index(pd.DataFrame(sites, list("abcde")), reverse=["coal"])
        >>> study["ranking"]["rank"].to_dict()
        {'a': 1, 'b': 2, 'c': 3, 'd': 4, 'e': 5}
    """
    given = checked(indicators)
    reverse, anchor = _named(reverse, "reverse", given), _named(anchor, "anchor", given)
    given[reverse] *= -1
    table, is_fitted = _chosen(given, at, fit_until)
    fitted = table[is_fitted]
    correlation, copies = independent(fitted)
    names, matrix = correlation.columns.rename("indicator"), correlation.to_numpy()
    adequacy = _adequacy(matrix, len(fitted))
    eigenvalues, unrotated = components(matrix)
    count = _count(eigenvalues, factors, anchor, copies)
    rotated, anchors = anchored(
        varimax(unrotated[:, :count], normalize), names.get_indexer(anchor).tolist()
    )

    labels = pd.Index([f"factor_{number + 1}" for number in range(count)], name="factor")
    loadings = pd.DataFrame(rotated, names, labels).rename_axis(columns=None)
    weights = 100 * (loadings**2).mean()
    coefficients = pd.DataFrame(np.linalg.solve(matrix, rotated), names, loadings.columns)
    scores = ((table - fitted.mean()) / fitted.std())[names] @ coefficients
    rows = scores.assign(index=scores @ weights)
    rows["rank"] = _ranks(rows)
    rows["fitted"] = is_fitted
    details = loadings.assign(
        communality=(loadings**2).sum(axis=1),
        kmo=kmo(matrix)[1],
        effect=coefficients @ weights,
        reversed=names.isin(reverse),
        filled=given.loc[table.index, names].isna().sum(),
    )
    sections = {
        "ranking": _ranking(rows),
        "adequacy": Section(
            "Adequacy", "KMO should be above 0.5, and Bartlett's p_value under 0.05.", adequacy
        ),
        "eigenvalues": _eigenvalues(eigenvalues, count),
        "factors": Section(
            "Factors",
            "Each rises with its anchor. Its weight is its percentage of the variance.",
            pd.DataFrame({"anchor": names[anchors], "weight": weights}, labels),
        ),
        "loadings": Section(
            "Rotated loadings",
            "Effect: the index's rise when one gets a standard deviation better.",
            details.round(3),
            (Chart("heatmap", "Loadings, after reversal", loadings),),
        ),
    }
    left_out = 0 if at else len(given) - len(table)
    summary = _summary(rows, details, adequacy["kmo"].item(), copies, left_out)
    return Study("Factor index", summary, sections, rows)


def _named(names: Sequence[str], flag: str, table: pd.DataFrame) -> list[str]:
    """Return the columns that `names` refer to, each once. `flag` names the option in errors."""
    asked = [names] if isinstance(names, str) else map(str, names)
    names = list(dict.fromkeys(column_meant(table, name) for name in asked))
    for name in names:
        if name not in table:
            raise SettingsError(f"--{flag} {name!r} is not among {listing(table.columns)}")
    return names


def _chosen(
    given: pd.DataFrame, at: str | None, fit_until: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the rows to score, with their gaps filled, and a mask of those to fit to."""
    if len(empty := given.columns[given.isna().all()]):
        raise DataError(f"no values in {listing(empty)}; choose indicators with --target")
    table = filled(given).dropna()
    times, when = times_of(table), at or fit_until
    if when is None:
        return table, np.ones(len(table), dtype=bool)
    if at and (fit_until or table.index.nlevels == 1):
        raise SettingsError("--at needs a panel (see --series-column), and no --fit-until")
    if times is None:
        raise SettingsError("--fit-until needs rows that have times")
    time = parse_time(str(when)).tz_localize(None)
    if not at:
        return table, times <= time
    if time not in times:
        raise SettingsError(f"no full row is at {at}; the newest is at {times.max()}")
    return _chosen(table[times == time].droplevel(-1), None, None)


def _adequacy(correlation: np.ndarray, rows: int) -> pd.DataFrame:
    """Return the table of the KMO measure and Bartlett's test, or raise if that test fails."""
    statistic, freedom, p_value = bartlett(correlation, rows)
    if p_value >= 0.05:
        raise DataError(
            f"the indicators show no common factor (Bartlett's p is {p_value:.2f}); "
            "give more rows, or indicators that are related"
        )
    found = {"kmo": kmo(correlation)[0], "chi2": statistic, "df": freedom, "p_value": p_value}
    return pd.DataFrame([found], pd.Index([rows], name="rows"))


def _count(
    eigenvalues: np.ndarray, factors: int | None, anchor: list[str], copies: dict[str, str]
) -> int:
    """Return the number of factors to keep, after checking that the anchors suit it."""
    count = int((eigenvalues > 1).sum()) if factors is None else factors
    if not isinstance(count, int | np.integer) or not 1 <= count <= len(eigenvalues):
        raise SettingsError(f"--factors must be a whole number from 1 to {len(eigenvalues)}")
    if len(anchor) > count:
        raise SettingsError(f"{len(anchor)} anchors for {count} factors; give fewer, or --factors")
    for name in anchor:
        if name in copies:
            raise SettingsError(f"--anchor {name!r} is dropped as a copy; name {copies[name]!r}")
    return count


def _ranks(rows: pd.DataFrame) -> pd.Series:
    """Rank the rows by their index, from 1 for the highest. A panel is ranked at each time."""
    rivals = rows["index"].groupby(level=-1) if rows.index.nlevels > 1 else rows["index"]
    return rivals.rank(ascending=False, method="min").astype(int)


def _ranking(rows: pd.DataFrame) -> Section:
    table, note = rows.drop(columns="fitted"), "Scores are in standard deviations."
    history = rows[["index"]]
    if rows.index.nlevels > 1:
        newest = rows.index[-1][-1]
        table, note = table.xs(newest, level=-1), f"At {newest:%Y-%m-%d}. {note}"
        history = rows["index"].unstack(0)[table["index"].nlargest(_MOST_LINES).index]
    table = table.sort_values("rank", kind="stable")
    chart = Chart("lines", "The index through time", history, y="index")
    if times_of(rows) is None:
        chart = Chart("bars", "The index", table[["index"]], y="index")
    elif rows.index.nlevels == 1:
        table = table.tz_localize(None)
    return Section("Ranking", note, table, (chart,), shown=20)


def _eigenvalues(eigenvalues: np.ndarray, count: int) -> Section:
    share = 100 * eigenvalues / len(eigenvalues)
    table = pd.DataFrame(
        {"eigenvalue": eigenvalues, "percent": share, "cumulative": share.cumsum()},
        pd.RangeIndex(1, len(share) + 1, name="component"),
    )
    scree = Chart("bars", "Scree plot", table[["eigenvalue"]], "component", "eigenvalue")
    return Section("Components", f"Before rotation; {count} kept.", table, (scree,), count + 2)


def _summary(
    rows: pd.DataFrame, details: pd.DataFrame, measure: float, copies: dict[str, str], left_out: int
) -> str:
    fitted, covered = int(rows["fitted"].sum()), details["communality"].mean()
    contrary = details.index[details["effect"] < 0]
    sentences = {
        f"The factors hold {covered:.1%} of the variance of {len(details)} indicators.": True,
        f"All {fitted} rows were fitted, so this describes the sample.": fitted == len(rows),
        f"{fitted} rows were fitted, and {len(rows) - fitted} later ones only scored.": (
            fitted < len(rows)
        ),
        "The factors should hold 80%; see --factors.": covered < 0.8,
        f"KMO is only {measure:.2f}, so the factors are weak.": measure < 0.5 - 1e-9,
        "With under five rows for each indicator, the fit is fragile.": fitted < 5 * len(details),
        f"Dropped as perfect copies of others: {listing(list(copies))}.": copies,
        f"Gaps filled: {details['filled'].sum()}.": details["filled"].any(),
        f"Rows left out, with gaps that only later values could fill: {left_out}.": left_out,
        f"The index falls as these get better: {listing(contrary)}; "
        "see --reverse and --anchor.": len(contrary),
    }
    return " ".join(text for text, applies in sentences.items() if applies)
