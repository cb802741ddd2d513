"""Which tags come together, and the clusters that they form."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import xlogy

from foreband.analysis.records.association import grown, met_at, occasions_of, pair_tests
from foreband.analysis.records.citations import citation_sections
from foreband.analysis.records.tagging import Period, Tagged, counted, some, split_tags
from foreband.analysis.study import Chart, Section, Study
from foreband.arrays import Floats
from foreband.schemas.errors import SettingsError
from foreband.tables.base.cells import Integers, find_column

_FALSE_DISCOVERIES = 0.05
_CHARTED = 60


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
    """Find the tags that meet more often than by chance, and cluster them, on the whole sample.

    `time`, `tags` and `separator` are as for `bursts`. Tags meet on an occasion: a record, or the
    records `within` some length of time, such as "7d". If no record has two tags, a length is
    chosen. Tags with fewer than `min_count` occasions are not paired. `terms` names a column whose
    words label the clusters, and `citations` one of counts, which are divided by the years until
    `reference_year` (by default the year after the last record).

    The tables are `clusters`, `pairs`, `occasions` and `tags`, and with `citations` also `impact`
    and `cited`. `rows` is `pairs`.

    >>> topics = ["wind; turbine", "price; market", "load; weather"] * 12
    >>> papers = pd.DataFrame({"year": range(1985, 2021), "keywords": topics})
    >>> cooccurrence(papers, time="year", tags="keywords")["clusters"]["members"].tolist()
    ['load, weather', 'market, price', 'turbine, wind']
    """
    if min_count < 1:
        raise SettingsError("--min-count must be at least 1")
    if reference_year is not None and citations is None:
        raise SettingsError("--reference-year needs --citations")
    tagged = Tagged.of(records, time, tags, separator)
    cited = {} if citations is None else citation_sections(tagged, citations, reference_year)
    occasion, length = _occasion_of_each(tagged, within)
    present = (tagged.gathered(occasion, occasion[-1] + 1) > 0).astype(np.int64)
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
    """Each record's occasion, and the length of an occasion if it is more than a record."""
    length = None if within is None else Period.parse(within, "--within")
    if length is None and tagged.holds.sum(axis=1).max() == 1:
        length = Period.suiting(tagged.times)
    if length is None:
        return np.arange(len(tagged.times)), None
    return occasions_of(tagged.times, length), length


def _find_clusters(present: sparse.csr_array, graph: nx.Graph) -> list[Integers]:
    groups = nx.community.louvain_communities(graph, "cosine", seed=0) if len(graph) else []
    seeds = _largest_first([np.array(sorted(group)) for group in groups])
    return _largest_first(grown(present, seeds, _FALSE_DISCOVERIES))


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
            f"{len(clusters)}; the largest is {some(tagged.tags[clusters[0]], 80)}"
        ).removesuffix(".") + "."
    if (frequency >= min_count).sum() < 2:
        return f"No two tags have {min_count} occasions each, so none were paired; see --min-count."
    return "No pair meets more often than the sizes of the occasions explain."


def _largest_first(clusters: list[Integers]) -> list[Integers]:
    return sorted(clusters, key=lambda members: (-len(members), members[0]))


def _pairs(present: sparse.csr_array, frequency: Integers, min_count: int) -> pd.DataFrame:
    paired = np.flatnonzero(frequency >= min_count)
    chosen = present[:, paired]
    pairs = pair_tests(chosen[chosen.sum(axis=1) > 0])
    pairs = pairs.assign(tag=paired[pairs["tag"]], other=paired[pairs["other"]])
    most = np.sqrt(frequency[pairs["tag"]] * frequency[pairs["other"]])
    pairs.insert(4, "cosine", pairs["together"] / most)
    return pairs


def _largest_component(present: sparse.csr_array) -> int:
    """Its tags, where any meeting joins two."""
    _, component = connected_components(sparse.block_array([[None, present], [present.T, None]]))
    return int(np.bincount(component[present.shape[0] :]).max())


def _occasions(
    tagged: Tagged, present: sparse.csr_array, occasion: Integers, length: Period | None
) -> pd.DataFrame:
    numbers = np.arange(present.shape[0])
    lengths = filter(None, [Period.suiting(tagged.times), length])
    spelt = min(lengths, key=lambda period: period.length).spelt
    names, ordered = tagged.tags.to_numpy(), present.sorted_indices()
    return pd.DataFrame(
        {
            "start": spelt(tagged.times[np.searchsorted(occasion, numbers)]),
            "end": spelt(tagged.times[np.searchsorted(occasion, numbers, "right") - 1]),
            "tags": present.sum(axis=1),
            "members": [
                some(names[held]) for held in np.split(ordered.indices, ordered.indptr[1:-1])
            ],
        }
    )


def _clusters(
    tagged: Tagged, present: sparse.csr_array, clusters: list[Integers], occasions: pd.DataFrame
) -> pd.DataFrame:
    by_tag, starts, lines = present.T.tocsr(), occasions["start"].to_numpy(), []
    years = np.array([int(start[:4]) for start in starts])
    for members, silhouette in zip(clusters, silhouettes(by_tag, clusters), strict=True):
        met = starts[met_at(by_tag[members])]
        year = np.average(years, weights=by_tag[members].sum(axis=0))
        latest = met[-1] if len(met) else None
        lines.append(
            (len(members), len(met), latest, silhouette, year, some(tagged.tags[members], 30))
        )
    columns = ["size", "met", "last_met", "silhouette", "year", "members"]
    return pd.DataFrame(lines, pd.RangeIndex(1, len(lines) + 1, name="cluster"), columns)


def silhouettes(by_tag: sparse.csr_array, clusters: list[Integers]) -> list[float]:
    """Each cluster's mean, by the cosine distance of the rows of `by_tag`. NaN for a lone cluster.

    A mean cosine is a product with a mean vector, so no matrix of all distances is needed.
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
    tagged: Tagged, clusters: list[Integers], terms: pd.Index, holds: sparse.csr_array
) -> list[str | None]:
    """The term that most marks each cluster's records, by Dunning's log-likelihood ratio."""

    def likelihood(hits: Floats, count: int) -> Floats:
        share = hits / max(count, 1)
        return np.asarray(xlogy(hits, share) + xlogy(count - hits, 1 - share))

    everywhere, total, by_tag = holds.sum(axis=0), holds.shape[0], tagged.holds.T.tocsr()
    labels = []
    for members in clusters:
        own = np.unique(by_tag[members].indices)
        inside = holds[own].sum(axis=0)
        apart = likelihood(inside, len(own)) + likelihood(everywhere - inside, total - len(own))
        ratio = (apart - likelihood(everywhere, total)) * (inside * total > everywhere * len(own))
        labels.append(terms[ratio.argmax()] if (ratio > 0).any() else None)
    return labels


def _network(graph: nx.Graph, links: pd.DataFrame, tags: pd.DataFrame) -> Chart:
    """The tags of the surest links, with each cluster as a ring in a grid."""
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
