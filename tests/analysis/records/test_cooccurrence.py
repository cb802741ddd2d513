import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import silhouette_samples

from foreband.analysis import cooccurrence
from foreband.analysis.records.association import grow_clusters, pair_tests
from foreband.analysis.records.cooccurrence import silhouettes
from foreband.schemas.errors import DataError, SettingsError

pytestmark = pytest.mark.filterwarnings("error")


def fleet(groups=(), storms=0, seed=0):
    """Thirty feeders alert at their own rates, in `groups` twelve times, and all in each storm."""
    random = np.random.default_rng(seed)
    rows = [(day, n, "lone") for n in range(30) for day in random.uniform(0, 1800, 4 + n // 2)]
    for cause, members, count in [
        *((f"cause {g[0]}", g, 12) for g in groups),
        ("storm", range(30), storms),
    ]:
        for day in random.uniform(0, 1800, count):
            rows += [(day + random.uniform(0, 4), n, cause) for n in members]
    days, feeders, causes = zip(*rows, strict=True)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    return pd.DataFrame({"time": times, "series": [f"f{n}" for n in feeders], "cause": causes})


def test_planted_groups_are_the_clusters_despite_storms():
    study = cooccurrence(fleet([range(4), range(10, 13)], storms=6), within="7d", terms="cause")
    members = study["tags"].query("cluster > 0").groupby("cluster").groups
    assert [set(each) for each in members.values()] == [
        {"f0", "f1", "f2", "f3"},
        {"f10", "f11", "f12"},
    ]
    assert study["clusters"]["label"].tolist() == ["cause 0", "cause 10"]


@pytest.mark.parametrize("storms", [0, 15])
def test_busy_feeders_and_storms_link_nothing(storms):
    for seed in range(4):
        study = cooccurrence(fleet(storms=storms, seed=seed))
        assert study["clusters"].empty and (study["pairs"]["p"] < 0.05).sum() < 0.05 * 435
    assert study["pairs"]["together"].min() >= storms * 0.8


def test_counts_are_those_of_the_symmetric_matrix_and_within_either_frequency():
    random = np.random.default_rng(0)
    present = (random.random((400, 12)) < np.linspace(0.15, 0.6, 12)).astype(int)
    present = present[present.any(axis=1)]
    pairs, matrix = pair_tests(sparse.csr_array(present)), present.T @ present
    assert len({frozenset(pair) for pair in pairs[["tag", "other"]].to_numpy()}) == len(pairs) == 66
    for a, b in (("tag", "other"), ("other", "tag")):
        np.testing.assert_array_equal(pairs["together"], matrix[pairs[a], pairs[b]])
        assert (pairs["together"] <= present.sum(axis=0)[pairs[a]]).all()
    assert pairs["expected"].sum() == pytest.approx(pairs["together"].sum(), rel=0.02)


def test_a_cluster_takes_in_the_tags_and_clusters_that_come_to_its_meetings():
    present = np.random.default_rng(0).random((200, 300)) < 0.05
    present[:10, :6] = present[10:20, 6:9] = True
    seeds = [np.array(pair) for pair in ([0, 1], [6, 7], [2, 3])]
    found = grow_clusters(sparse.csr_array(present.astype(int)), seeds, 0.05)
    assert [each.tolist() for each in found] == [[0, 1, 2, 3, 4, 5], [6, 7, 8]]


def test_silhouettes_agree_with_scikit_learn():
    by_tag = (np.random.default_rng(0).random((9, 40)) < 0.4).astype(int)
    each = silhouette_samples(by_tag, np.arange(9) // 3, metric="cosine")
    found = silhouettes(sparse.csr_array(by_tag), list(np.arange(9).reshape(3, 3)))
    np.testing.assert_allclose(found, each.reshape(3, 3).mean(axis=1))


def test_the_published_citations_a_year():
    papers = pd.DataFrame(
        {"time": [2002, 2003, 2013, 2016], "series": list("abcd"), "cited": [272, 265, 218, 159]}
    )
    study = cooccurrence(papers, citations="cited", reference_year=2020)
    assert study["cited"]["annual"].round(2).tolist() == [15.11, 15.59, 31.14, 39.75]
    with pytest.raises(SettingsError, match="after the last"):
        cooccurrence(papers, citations="cited", reference_year=2016)
    with pytest.raises(DataError, match="not a count"):
        cooccurrence(papers.assign(cited=-1), citations="cited")


def test_the_published_shares_and_citations_a_paper():
    tags = [
        ["all", *["Energy"] * (n < 81), *["China"] * (n < 281), *["Hong"] * (n < 21)]
        for n in range(831)
    ]
    cited = [1473 - 20 * 9] + [9] * 20 + [None] * 810
    papers = pd.DataFrame({"time": [2018] * 21 + [2010] * 810, "series": tags, "cited": cited})
    study = cooccurrence(papers, citations="cited")
    assert study["tags"]["percent"][["Energy", "China"]].round(2).tolist() == [9.75, 33.81]
    author = study["impact"].loc["Hong"]
    assert (round(author["each"], 2), author["h_index"], author["top"]) == (70.14, 9, 1293)
    assert (author["year"], author["quadrant"]) == (2018, "newer, more")


@pytest.mark.parametrize("tags", [["a"], ["a", "a"], ["a;b", "a;b"], ["a", "b", "c"]])
def test_tiny_tables_give_no_clusters(tags):
    assert cooccurrence(pd.DataFrame({"time": 2020, "series": tags}))["clusters"].empty


@pytest.mark.parametrize(("frequency", "length"), [("YS", "1y"), ("MS", "1mo")])
def test_a_short_year_or_month_does_not_take_in_the_next(frequency, length):
    times = pd.date_range("2000-01-01", periods=24, freq=frequency)
    study = cooccurrence(pd.DataFrame({"time": times, "series": ["even", "odd"] * 12}))

    assert f"within {length}, on 24 occasions" in study.summary
    assert study["pairs"].empty
