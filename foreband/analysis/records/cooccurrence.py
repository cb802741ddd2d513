"""The `cooccurrence` study: which tags occur together, and the clusters that they form."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import xlogy

from foreband.analysis.records.association import grow_clusters, meetings, occasions_of, pair_tests
from foreband.analysis.records.citations import citation_sections
from foreband.analysis.records.tagging import Period, Tagged, counted, join_names, split_tags
from foreband.analysis.study import Chart, Section, Study
from foreband.arrays import Floats
from foreband.schemas.errors import SettingsError
from foreband.tables.base.cells import Integers, find_column

_FALSE_DISCOVERIES = 0.05
"""The false-discovery rate up to which a pair of tags counts as linked."""
_CHARTED = 60
"""The most tags that the chart of the network draws."""


def cooccurrence(
    records: pd.DataFrame,
    *,
    time: str = "time",
    tags: str = "series",
    separator: str = ";",
    within: str | None = None,
    min_count: int = 2,
    terms: str | None = None,
    citations: str | None = None,
    reference_year: int | None = None,
) -> Study:
    """Find the tags that occur together more often than by chance, and cluster them.

    This is the co-occurrence analysis that Yang, Guo, Li, Wang and Sun (2021) apply to keywords and
    authors, except that a significance test links two tags, and not a count. Two tags meet when
    they are present on the same occasion, which is one record or a group of records that are close
    in time. Each pair is tested against a null model that allows for common tags and for crowded
    occasions, and is linked at a false-discovery rate of 5% (Benjamini and Hochberg 1995). The
    Louvain method (Blondel et al. 2008) clusters the links. The study describes the whole sample.

    Args:
        records: A table with a row for each record, such as an alert or a paper. Rows with no date
            or no tag are left out.
        time: The column, or the level of the index, that holds times, dates or years.
        tags: The column that holds each record's tags, as a list or as text.
        separator: The text between two tags in a cell. Case and spacing are then ignored. With "",
            a cell is one tag, exactly as written.
        within: The longest that an occasion may last, such as "6h", "7d" or "1mo". By default each
            record is an occasion. If no record has two tags, the default is instead a length that
            suits the span of the dates.
        min_count: The number of occasions that a tag needs before it is paired with others.
        terms: A column of terms, written like the tags. Each cluster is labelled by the term that
            is most typical of its records.
        citations: A column of citation counts, which adds the tables `impact` and `cited`.
        reference_year: The year up to which a record's age is counted, for its citations a year. By
            default it is the year after the last record. It needs `citations`.

    Returns:
        A `Study` with these tables:
        - `clusters`: each cluster's size, members and silhouette, largest first.
        - `pairs`: each pair that met twice or more, with its observed and expected count, its
          cosine similarity, its p-value `p` and its false-discovery rate `q`.
        - `occasions`: each occasion and its tags, those with the most tags first.
        - `tags`: each tag's counts and its cluster, where 0 means none.
        - `impact` and `cited`, with `citations` only: the citations of each tag, including its
          h-index, and of each record.
        Its `rows` is `pairs`, with the two tags as columns.

    Raises:
        DataError: A column is missing, no record has both a date and a tag, or a citation count is
            not a whole number from 0.
        SettingsError: `within`, `min_count` or `reference_year` is invalid.

    Example:
        >>> topics = ["wind; turbine", "price; market", "load; weather"] * 12
        >>> papers = pd.DataFrame({"year": range(1985, 2021), "keywords": topics})
        >>> study = cooccurrence(papers, time="year", tags="keywords")
        >>> study["clusters"]["members"].tolist()
        ['load, weather', 'market, price', 'turbine, wind']
    """
    if min_count < 1:
        raise SettingsError("--min-count must be at least 1")
    if reference_year is not None and citations is None:
        raise SettingsError("--reference-year needs --citations")
    tagged = Tagged.of(records, time, tags, separator)
    cited = {} if citations is None else citation_sections(tagged, citations, reference_year)
    occasion, length = _occasion_of_each(tagged, within)
    present = (tagged.counts_by_group(occasion, occasion[-1] + 1) > 0).astype(np.int64)
    frequency = present.sum(axis=0)

    pairs = _pairs(present, frequency, min_count)
    links = pairs[pairs["q"] <= _FALSE_DISCOVERIES]
    graph = nx.from_pandas_edgelist(links, "tag", "other", "cosine")
    clusters = _find_clusters(present, graph)
    cluster_of = np.zeros(len(tagged.tags), np.int64)
    for number, members in enumerate(clusters, 1):
        cluster_of[members] = number

    occasions = _occasions(tagged, present, occasion, length)
    table = _clusters(tagged, present, clusters, occasions)
    if terms is not None:
        column = tagged.records[find_column(tagged.records, terms, "--terms")]
        table.insert(4, "label", _labels(tagged, clusters, *split_tags(column, separator)))
    each = tagged.counts().assign(occasions=frequency, cluster=cluster_of)
    named = pairs.assign(tag=tagged.tags[pairs["tag"]], other=tagged.tags[pairs["other"]])
    charts = (_network(graph, links, each),) if clusters else ()
    sections = _sections(table, charts, named, occasions, each)
    meeting = "in one record" if length is None else f"within {length.name}"
    found = _finding(tagged, clusters, len(links), frequency, min_count)
    summary = (
        f"{tagged.description()} Tags meet {meeting}, on {counted(len(occasions), 'occasion')}. "
        f"The widest has {counted(occasions['tags'].max(), 'tag')}, and the largest connected "
        f"group {_largest_component(present)}. {found}"
    )
    return Study("Co-occurrence", summary, sections | cited, named)


def _occasion_of_each(tagged: Tagged, within: str | None) -> tuple[Integers, Period | None]:
    """Return each record's occasion, and an occasion's length, or None if it is one record."""
    length = None if within is None else Period.parse(within, "--within")
    if length is None and tagged.incidence.sum(axis=1).max() == 1:
        length = Period.default_for(tagged.times)
    if length is None:
        return np.arange(len(tagged.times)), None
    return occasions_of(tagged.times, length), length


def _find_clusters(present: sparse.csr_array, graph: nx.Graph) -> list[Integers]:
    """Cluster the linked tags by the Louvain method, and then grow the clusters. Largest first."""
    groups = nx.community.louvain_communities(graph, "cosine", seed=0) if len(graph) else []
    seeds = _largest_first([np.array(sorted(group)) for group in groups])
    return _largest_first(grow_clusters(present, seeds, _FALSE_DISCOVERIES))


def _sections(
    clusters: pd.DataFrame,
    charts: tuple[Chart, ...],
    pairs: pd.DataFrame,
    occasions: pd.DataFrame,
    tags: pd.DataFrame,
) -> dict[str, Section]:
    return {
        "clusters": Section(
            "Clusters",
            "met counts the occasions with at least half of the members, and at least two. "
            "The table of tags gives every tag's cluster, and is whole in --json.",
            clusters,
            charts,
            15,
        ),
        "pairs": Section(
            "Pairs that met twice or more",
            f"A pair is linked if q, its false-discovery rate, is at most {_FALSE_DISCOVERIES}.",
            pairs.set_index(["tag", "other"]),
            shown=15,
        ),
        "occasions": Section(
            "Widest occasions",
            "The wider one is, the less it says about any pair.",
            occasions.sort_values("tags", ascending=False, kind="stable").set_index("start"),
            shown=8,
        ),
        "tags": Section("Tags", "Cluster 0 is none.", tags, shown=15),
    }


def _finding(
    tagged: Tagged, clusters: list[Integers], links: int, frequency: Integers, min_count: int
) -> str:
    if clusters:
        return (
            f"Pairs that meet more often than chance explains: {links}. Clusters: "
            f"{len(clusters)}; the largest is {join_names(tagged.tags[clusters[0]], 80)}"
        ).removesuffix(".") + "."
    if (frequency >= min_count).sum() < 2:
        return f"No two tags have {min_count} occasions each, so none were paired; see --min-count."
    return "No pair meets more often than the sizes of the occasions explain."


def _largest_first(clusters: list[Integers]) -> list[Integers]:
    return sorted(clusters, key=lambda members: (-len(members), members[0]))


def _pairs(present: sparse.csr_array, frequency: Integers, min_count: int) -> pd.DataFrame:
    """Test the pairs of tags that have `min_count` occasions, and add their cosine similarity."""
    paired = np.flatnonzero(frequency >= min_count)
    chosen = present[:, paired]
    pairs = pair_tests(chosen[chosen.sum(axis=1) > 0])
    pairs = pairs.assign(tag=paired[pairs["tag"]], other=paired[pairs["other"]])
    most = np.sqrt(frequency[pairs["tag"]] * frequency[pairs["other"]])
    pairs.insert(4, "cosine", pairs["together"] / most)
    return pairs


def _largest_component(present: sparse.csr_array) -> int:
    """Return the number of tags in the largest connected group, where any meeting is a link."""
    _, component = connected_components(sparse.block_array([[None, present], [present.T, None]]))
    return int(np.bincount(component[present.shape[0] :]).max())


def _occasions(
    tagged: Tagged, present: sparse.csr_array, occasion: Integers, length: Period | None
) -> pd.DataFrame:
    numbers = np.arange(present.shape[0])
    lengths = filter(None, [Period.default_for(tagged.times), length])
    format_times = min(lengths, key=lambda period: period.length).format_times
    names, ordered = tagged.tags.to_numpy(), present.sorted_indices()
    return pd.DataFrame(
        {
            "start": format_times(tagged.times[np.searchsorted(occasion, numbers)]),
            "end": format_times(tagged.times[np.searchsorted(occasion, numbers, "right") - 1]),
            "tags": present.sum(axis=1),
            "members": [
                join_names(names[held]) for held in np.split(ordered.indices, ordered.indptr[1:-1])
            ],
        }
    )


def _clusters(
    tagged: Tagged, present: sparse.csr_array, clusters: list[Integers], occasions: pd.DataFrame
) -> pd.DataFrame:
    by_tag, starts, lines = present.T.tocsr(), occasions["start"].to_numpy(), []
    years = np.array([int(start[:4]) for start in starts])
    for members, silhouette in zip(clusters, silhouettes(by_tag, clusters), strict=True):
        met = starts[meetings(by_tag[members])]
        year = np.average(years, weights=by_tag[members].sum(axis=0))
        latest = met[-1] if len(met) else None
        lines.append(
            (len(members), len(met), latest, silhouette, year, join_names(tagged.tags[members], 30))
        )
    columns = ["size", "met", "last_met", "silhouette", "year", "members"]
    return pd.DataFrame(lines, pd.RangeIndex(1, len(lines) + 1, name="cluster"), columns)


def silhouettes(by_tag: sparse.csr_array, clusters: list[Integers]) -> list[float]:
    """Return each cluster's mean silhouette (Rousseeuw 1987), or NaN if there is only one cluster.

    The distance between two tags is the cosine distance of their rows in `by_tag`
    [tags, occasions]. A tag's mean cosine with a cluster is its product with the cluster's mean
    unit vector, so no matrix of all distances is needed.
    """
    if len(clusters) < 2:
        return [np.nan] * len(clusters)
    unit = sparse.diags_array(by_tag.sum(axis=1) ** -0.5) @ by_tag
    centres = sparse.vstack([sparse.csr_array(unit[each].mean(axis=0)[None]) for each in clusters])
    means = []
    for at, members in enumerate(clusters):
        distances = 1 - (unit[members] @ centres.T).toarray()
        inside = distances[:, at] * len(members) / max(len(members) - 1, 1)
        outside = np.delete(distances, at, axis=1).min(axis=1)
        means.append(float(np.mean((outside - inside) / np.maximum(inside, outside).clip(1e-12))))
    return means


def _labels(
    tagged: Tagged, clusters: list[Integers], terms: pd.Index, incidence: sparse.csr_array
) -> list[str | None]:
    """Return the term that is most over-represented in each cluster's records, or None.

    Terms are ranked by the log-likelihood ratio (Dunning 1993). `incidence` [records, terms] has a
    one where a record has a term.
    """

    def likelihood(hits: Floats, count: int) -> Floats:
        share = hits / max(count, 1)
        return np.asarray(xlogy(hits, share) + xlogy(count - hits, 1 - share))

    everywhere, total, by_tag = (
        incidence.sum(axis=0),
        incidence.shape[0],
        tagged.incidence.T.tocsr(),
    )
    labels = []
    for members in clusters:
        own = np.unique(by_tag[members].indices)
        inside = incidence[own].sum(axis=0)
        apart = likelihood(inside, len(own)) + likelihood(everywhere - inside, total - len(own))
        ratio = (apart - likelihood(everywhere, total)) * (inside * total > everywhere * len(own))
        labels.append(terms[ratio.argmax()] if (ratio > 0).any() else None)
    return labels


def _network(graph: nx.Graph, links: pd.DataFrame, tags: pd.DataFrame) -> Chart:
    """Chart the tags of the most significant links, with each cluster as a ring in a grid."""
    shown = pd.unique(links[["tag", "other"]].to_numpy().ravel())[:_CHARTED].tolist()
    part = nx.Graph(graph.subgraph(shown))
    rings = pd.Series(shown).groupby(tags["cluster"].to_numpy()[shown])
    places: dict[int, Floats] = {}
    for at, (_, ring) in enumerate(rings):
        row, column = divmod(at, int(np.ceil(rings.ngroups**0.5)))
        places |= nx.circular_layout(ring.tolist(), 0.3, (column, -row))
    nodes = pd.DataFrame([places[tag] for tag in shown], tags.index[shown], ["x", "y"])
    nodes = nodes.assign(size=tags["occasions"], cluster=tags["cluster"])
    edges = pd.DataFrame(
        [(tags.index[a], tags.index[b], weight) for a, b, weight in part.edges(data="cosine")],
        columns=["source", "target", "weight"],
    )
    return Chart("network", "The surest links", nodes, edges=edges.nlargest(300, "weight"))
