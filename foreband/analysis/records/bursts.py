"""The `bursts` study: when a tag, or all records together, were unusually frequent."""

import math

import numpy as np
import pandas as pd
from scipy import sparse

from foreband.analysis.records.association import poisson_binomial_tails
from foreband.analysis.records.citations import h_index
from foreband.analysis.records.kleinberg import find_bursts, rate_gains, share_gains
from foreband.analysis.records.tagging import Period, Tagged, counted, join_names
from foreband.analysis.study import Chart, Section, Study
from foreband.arrays import Floats
from foreband.schemas.errors import DataError, SettingsError
from foreband.tables.base.cells import Integers

_PERIODS = range(3, 20_001)
"""The numbers of periods that the records may span."""
_CELLS_AT_ONCE = 2_000_000
"""The most cells [tags, periods] that are held as a dense array at one time."""
_CHARTED = 30
"""The most bursts, or tags, that a chart draws."""
_SIGNIFICANCE = 0.05


def bursts(
    records: pd.DataFrame,
    *,
    time: str = "time",
    tags: str = "series",
    separator: str = ";",
    period: str | None = None,
    ratio: float = 2.0,
    cost: float = 1.0,
) -> Study:
    """Find the periods in which a tag, or all records together, were unusually frequent.

    The method is Kleinberg's (2002) burst detection with two states, which Yang, Guo, Li, Wang and
    Sun (2021) apply to the keywords of papers. Records are counted in periods. Each period is in
    either the usual state or the burst state, and the Viterbi algorithm finds the sequence of
    states that best explains the counts. It sees the whole sample, so it describes the past and is
    no online detector.

    Args:
        records: A table with a row for each record, such as an alert or a paper. Rows with no date
            or no tag are left out.
        time: The column, or the level of the index, that holds times, dates or years.
        tags: The column that holds each record's tags, as a list or as text.
        separator: The text between two tags in a cell. Case and spacing are then ignored. With "",
            a cell is one tag, exactly as written.
        period: The length of the periods to count in, such as "30min", "6h", "1d", "1w", "1mo" or
            "1y". By default it is the shortest calendar unit that gives at most 400 periods and is
            no finer than the dates.
        ratio: The rate in a burst, as a multiple of the usual rate. It must be above 1.
        cost: The penalty for starting a burst, as a multiple of ln(number of periods). A higher
            cost finds fewer bursts.

    Returns:
        A `Study` with these tables:
        - `bursts`: the runs of periods in which one tag's share of the records was raised,
          strongest first.
        - `surges`: the runs of periods in which the number of all records was raised.
        - `peaks`: the ten periods with the most distinct tags.
        - `tags`: the counts of each tag.
        `start` and `end` are the first and the last period of a run, each written as its start in
        ISO 8601 by the local clock. `strength` is the log-likelihood that the burst state gains
        over the run, in nats. The study's `rows` has the number of records of each tag in each
        period, and whether they fall in a burst.

    Raises:
        DataError: A column is missing, no record has both a date and a tag, or the records span
            fewer than 3 or more than 20,000 periods.
        SettingsError: `period`, `ratio` or `cost` is invalid.

    Example:
        One paper in ten has the keyword LSTM until 2014, and all have it from 2015.
        >>> years = np.repeat(np.arange(2000, 2020), 10)
        >>> topics = np.where((years >= 2015) | (np.arange(200) % 10 == 0), "load; LSTM", "load")
        >>> papers = pd.DataFrame({"year": years, "keywords": topics})
        >>> found = bursts(papers, time="year", tags="keywords")["bursts"]
        >>> found.loc["LSTM", ["start", "end"]].tolist()
        ['2015', '2019']
    """
    if not (1 < ratio < math.inf and 0 <= cost < math.inf):
        raise SettingsError("--ratio must be above 1, and --cost at least 0")
    tagged = Tagged.of(records, time, tags, separator)
    length = (
        Period.default_for(tagged.times) if period is None else Period.parse(period, "--period")
    )
    numbers = length.number(tagged.times)
    count = int(np.ptp(numbers)) + 1
    if count not in _PERIODS:
        raise DataError(
            f"the records span {counted(count, 'period')} of {length.name}, and bursts need "
            f"{_PERIODS[0]} to {_PERIODS[-1]}; see --period"
        )
    periods = numbers[0] + np.arange(count)
    labels = np.array(length.label(periods))
    hits = tagged.counts_by_group(numbers - numbers[0], count)
    totals = np.bincount(numbers - numbers[0]).astype(float)

    by_tag = hits.T.tocsr()
    own = _share_bursts(by_tag, totals, ratio, cost)
    surges = find_bursts(totals[None], *rate_gains(totals[None], ratio), cost)
    surges = surges.sort_values("strength", ascending=False, kind="stable", ignore_index=True)
    surges = surges.join(_involved(tagged, hits, surges["first"], surges["last"]))
    each = tagged.counts().assign(
        periods=np.diff(by_tag.indptr),
        h_index=[h_index(row) for row in np.split(by_tag.data, by_tag.indptr[1:-1])],
        bursts=np.bincount(own["row"], minlength=len(tagged.tags)),
        latest=labels[np.maximum.reduceat(by_tag.indices, by_tag.indptr[:-1])],
    )
    peaks = _peaks(tagged, hits, totals, labels, each[["periods"]].to_numpy() / count)
    own_table = _dated(own, labels).set_axis(tagged.tags[own["row"]])
    surge_table = _dated(surges, labels).set_index("start")
    charts = _charts(tagged, length, periods, hits, totals, own.head(_CHARTED))
    sections = _sections(own_table, surge_table, peaks, each, charts)
    summary = (
        f"{tagged.description()} They are counted in {count} periods of {length.name}, and seen in "
        f"hindsight. {_finding(own_table, surge_table, peaks, len(tagged.tags))}"
    )
    if length.length < (resolution := Period.resolution(tagged.times)).length:
        summary += (
            f" The dates are only exact to {resolution.name}, so each looks like a surge; "
            f"give --period {resolution.name}."
        )
    return Study("Bursts", summary, sections, _rows(tagged, hits, own, labels))


def _sections(
    own: pd.DataFrame,
    surges: pd.DataFrame,
    peaks: pd.DataFrame,
    tags: pd.DataFrame,
    charts: dict[str, Chart],
) -> dict[str, Section]:
    return {
        "bursts": Section(
            "Bursts of one tag",
            "The tag's share of the records rose. A rise of all tags at once does not count.",
            own,
            (charts["spans"],),
            15,
        ),
        "surges": Section(
            "Surges of all records",
            "The number of records rose. If many tags took part, look for a common cause.",
            surges,
            (charts["lines"],),
            10,
        ),
        "peaks": Section(
            "Periods with the most tags",
            "A small p says that independent tags would hardly crowd any period so.",
            peaks,
        ),
        "tags": Section(
            "Tags",
            "An h_index of h means h periods with at least h records each.",
            tags,
            (charts["heatmap"],),
            15,
        ),
    }


def _peaks(
    tagged: Tagged, hits: sparse.csr_array, totals: Floats, labels: np.ndarray, shares: Floats
) -> pd.DataFrame:
    """Return the periods with the most distinct tags, each with a p-value.

    `shares` [tags, 1] is the share of periods in which each tag occurs. `p` bounds the probability
    that independent tags would put so many in any one period.
    """
    active = np.diff(hits.indptr)
    busiest = np.lexsort((-totals, -active))[: min(10, np.count_nonzero(active))]
    peaks = pd.DataFrame({"start": labels[busiest], "records": totals[busiest].astype(int)})
    peaks = peaks.join(_involved(tagged, hits, busiest, busiest)).set_index("start")
    at_least = poisson_binomial_tails(shares, int(active.max()))[0]
    peaks.insert(2, "p", np.minimum(len(totals) * at_least[active[busiest]], 1))
    return peaks


def _charts(
    tagged: Tagged,
    length: Period,
    periods: Integers,
    hits: sparse.csr_array,
    totals: Floats,
    top: pd.DataFrame,
) -> dict[str, Chart]:
    """Return the study's charts, keyed by their kind. `top` holds the bursts to draw."""
    starts = pd.DatetimeIndex(length.start(periods).astype("datetime64[s]"))
    ends = length.start(periods[top["last"]] + 1).astype("datetime64[s]")
    spans = pd.DataFrame({"start": starts[top["first"]], "end": ends}, tagged.tags[top["row"]])
    volume = pd.DataFrame({"records": totals, "different tags": np.diff(hits.indptr)}, starts)
    heat = pd.DataFrame(hits.T.tocsr()[:_CHARTED].toarray(), tagged.tags[:_CHARTED], starts)
    return {
        "spans": Chart("spans", "The strongest bursts", spans),
        "lines": Chart("lines", f"In each period of {length.name}", volume),
        "heatmap": Chart("heatmap", "Records of the commonest tags", heat),
    }


def _share_bursts(
    by_tag: sparse.csr_array, totals: Floats, ratio: float, cost: float
) -> pd.DataFrame:
    """Return the bursts of every tag, strongest first. `row` is the tag's row in `by_tag`."""
    found, size = [], _CELLS_AT_ONCE // len(totals)
    for first in range(0, by_tag.shape[0], size):
        hits = by_tag[first : first + size].toarray()
        part = find_bursts(hits, *share_gains(hits, totals, ratio), cost)
        found.append(part.assign(row=part["row"] + first))
    return pd.concat(found).sort_values("strength", ascending=False, kind="stable")


def _involved(
    tagged: Tagged, hits: sparse.csr_array, firsts: Integers, lasts: Integers
) -> pd.DataFrame:
    """Return the number of distinct tags in each run of periods, and the commonest of them."""
    lines = []
    for first, last in zip(firsts, lasts, strict=True):
        counts = hits[first : last + 1].sum(axis=0)
        present = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        lines.append((len(present), join_names(tagged.tags[present], 30)))
    return pd.DataFrame(lines, columns=["tags", "commonest"])


def _dated(found: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """Replace each run's first and last period numbers by the labels `start` and `end`."""
    dated = found.assign(first=labels[found["first"]], last=labels[found["last"]])
    return dated.drop(columns="row").rename(columns={"first": "start", "last": "end"})


def _rows(
    tagged: Tagged, hits: sparse.csr_array, own: pd.DataFrame, labels: np.ndarray
) -> pd.DataFrame:
    """Return a row for each period and tag with any records, and whether it is in a burst."""
    cells = hits.sorted_indices().tocoo()
    # Lay all tags' periods end to end on one axis. A cell is then inside a burst if an odd number
    # of burst starts and ends lie at or before it.
    origin = own["row"] * len(labels)
    edges = np.sort(np.concatenate([origin + own["first"], origin + own["last"] + 1]))
    places = cells.col.astype(np.int64) * len(labels) + cells.row
    return pd.DataFrame(
        {
            "period": labels[cells.row],
            "tag": tagged.tags[cells.col],
            "records": cells.data,
            "in_burst": np.searchsorted(edges, places, "right") % 2 == 1,
        }
    )


def _finding(own: pd.DataFrame, surges: pd.DataFrame, peaks: pd.DataFrame, tags: int) -> str:
    alone, together = "No tag bursts by itself.", "The number of records never surges."
    if len(own):
        alone = (
            f"Tags that burst: {own.index.nunique()}, most strongly {own.index[0]}, "
            f"{own['start'].iloc[0]} to {own['end'].iloc[0]}."
        )
    if len(surges):
        together = (
            f"Surges of all records: {len(surges)}; the strongest, {surges.index[0]} to "
            f"{surges['end'].iloc[0]}, has {surges['tags'].iloc[0]} of the {tags} tags."
        )
    if peaks["p"].iloc[0] <= _SIGNIFICANCE:
        together += (
            f" At {peaks.index[0]}, {peaks['tags'].iloc[0]} tags came in one period, "
            "which is more than chance explains."
        )
    return f"{alone} {together}"
