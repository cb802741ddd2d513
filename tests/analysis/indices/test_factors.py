"""The factor index and its command, on simulated indicators and the paper's printed figures."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.stats import random_correlation
from statsmodels.multivariate.factor_rotation import rotate_factors
from typer.testing import CliRunner

from foreband.analysis import factor_index
from foreband.analysis.indices.factor_model import bartlett, kmo, varimax
from foreband.cli.main import app
from foreband.schemas.errors import DataError, SettingsError

pytestmark = pytest.mark.filterwarnings("error")


def simulated(rows=300):
    """Indicators of two causes, of which `co2` and `coal` are bad, and the causes."""
    random = np.random.default_rng(0)
    causes = random.normal(size=(rows, 2))
    values = causes[:, [0, 0, 0, 1, 1]] * [1, 1, 1, -1, -1] + random.normal(0, 0.3, (rows, 5))
    return pd.DataFrame(values, columns=["gdp", "r/d", "school", "co2", "coal"]), causes


def panel():
    keys = [[f"EU/{n}" for n in range(30)], pd.date_range("2010", periods=10, freq="YS")]
    return simulated()[0].set_axis(pd.MultiIndex.from_product(keys, names=["country", "year"]))


def with_correlation(matrix, rows):
    """A table whose sample correlation is exactly `matrix`."""
    noise = np.random.default_rng(0).normal(size=(rows, len(matrix)))
    return pd.DataFrame(np.linalg.qr(noise - noise.mean(0)).Q @ np.linalg.cholesky(matrix).T)


def test_adequacy_of_equal_correlations_has_a_closed_form():
    matrix = np.full((4, 4), 0.5) + 0.5 * np.eye(4)  # each partial correlation is 0.25
    overall, each = kmo(matrix)
    assert [overall, *each] == pytest.approx([0.8] * 5)
    statistic, freedom, p_value = bartlett(matrix, 20)
    assert (statistic, freedom) == pytest.approx((-(19 - 13 / 6) * np.log(2.5 / 8), 6))
    half = statistic / 2
    assert p_value == pytest.approx(np.exp(-half) * (1 + half + half**2 / 2))


@pytest.mark.parametrize("normalize", [False, True])
def test_varimax_agrees_with_statsmodels_and_keeps_communalities(normalize):
    loadings = np.random.default_rng(0).normal(0, 0.4, (10, 3))
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True) ** normalize
    expected = rotate_factors(loadings / lengths, "varimax")[0] * lengths
    found = varimax(loadings, normalize)
    assert np.sort(np.abs(found)) == pytest.approx(np.sort(np.abs(expected)), abs=1e-3)
    assert (found**2).sum(axis=1) == pytest.approx((loadings**2).sum(axis=1))


def test_the_papers_eigenvalues_give_its_share_of_variance():
    eigenvalues = [6.326, 2.706, 2.021, 1.178]
    eigenvalues += [(15 - sum(eigenvalues)) / 11] * 11
    matrix = random_correlation.rvs(eigenvalues, random_state=0, tol=1e-9)
    study = factor_index(with_correlation(matrix, 20))
    assert study["eigenvalues"]["percent"][1] == pytest.approx(42.17, abs=0.01)
    assert len(study["factors"]) == 4
    assert study["factors"]["weight"].sum() == pytest.approx(81.54, abs=0.01)
    assert "fragile" in study.summary


def test_the_papers_totals_need_the_energy_factor_reversed():
    # Four blocks of indicators that have the paper's weights, and rows that have its scores.
    weights, sizes = np.array([22.572, 21.929, 20.610, 16.429]), np.array([4, 4, 4, 3])
    scores = [
        [-0.18, 1.64, 1.20, 1.19],
        [-3.25, 0.51, -0.04, -0.51],
        [0.47, 0.32, 2.34, 0.32],
        [-1.13, 0.30, -0.42, 0.33],
        [-0.19, 0.61, -0.22, 0.66],
        [0.92, -1.60, -1.00, -0.36],
    ]
    values = weights * 0.15
    within = (values - 1) / (sizes - 1)
    matrix = block_diag(*(r + (1 - r) * np.eye(n) for r, n in zip(within, sizes, strict=True)))
    fitted = with_correlation(matrix, 20) * np.sqrt(19)
    later = pd.DataFrame(np.repeat(scores * np.sqrt(values / sizes), sizes, axis=1))
    table = pd.concat([fitted, later]).set_axis(pd.date_range("2000", periods=26, freq="YS"))
    found = factor_index(table, reverse=list("0123"), fit_until="2019").rows["index"][20:]
    assert list(found) == pytest.approx([84.51, 75.19, 49.73, 29.04, 24.13, -82.54], abs=0.3)
    assert factor_index(table, fit_until="2019").rows["index"].iloc[21] == pytest.approx(
        -71, abs=0.5
    )


def test_it_recovers_known_causes_with_white_scores():
    table, causes = simulated()
    study = factor_index(table, reverse=["co2", "coal"])
    scores = study.rows[["factor_1", "factor_2"]]
    assert scores.mean().to_numpy() == pytest.approx(0, abs=1e-12)
    assert scores.cov().to_numpy() == pytest.approx(np.eye(2))
    assert (scores.corrwith(pd.DataFrame(causes, columns=scores.columns)) > 0.95).all()
    assert study["ranking"].index[0] == study.rows["index"].idxmax()
    assert "falls" not in study.summary
    assert "get better: 'co2'" in factor_index(table, reverse=["co2"], anchor=["coal"]).summary


def test_anchors_hold_the_order_and_sign_across_fits():
    table = simulated()[0]
    for part in table[:150], table[150:] * 7, table.iloc[:, ::-1]:
        loadings = factor_index(part, anchor=["coal", "gdp"])["loadings"]
        assert min(loadings.loc["co2", "factor_1"], loadings.loc["school", "factor_2"]) > 0.9


def test_later_years_change_nothing_earlier():
    table = panel().mask(np.random.default_rng(1).random((300, 5)) < 0.1)
    early = table[table.index.get_level_values("year") < "2017"]
    whole, part = (factor_index(each, fit_until="2014").rows for each in (table, early))
    pd.testing.assert_frame_equal(whole.loc[part.index], part)
    assert part["fitted"].sum() == 150
    pd.testing.assert_frame_equal(*(factor_index(each, at="2016").rows for each in (table, early)))


def test_gaps_take_the_last_value_or_else_the_mean_at_that_time():
    gappy, mended = panel(), panel()
    gappy.iloc[[0, 15], 0] = np.nan
    mended.iloc[[0, 15], 0] = mended.iloc[10::10, 0].mean(), mended.iloc[14, 0]
    study = factor_index(gappy)
    pd.testing.assert_frame_equal(study.rows, factor_index(mended).rows)
    assert "Gaps filled: 2." in study.summary
    assert factor_index(gappy.loc["EU/0"]).rows.index[0].year == 2011


def test_a_perfect_copy_is_dropped():
    table = simulated()[0]
    study = factor_index(table.assign(clean=100 - 2 * table["coal"]))
    assert "copies of others: 'clean'" in study.summary
    pd.testing.assert_frame_equal(study.rows, factor_index(table).rows)


@pytest.mark.parametrize(
    ("table", "options", "error", "words"),
    [
        (panel()[:5], {}, DataError, "more than 5 full rows"),
        (panel()[["gdp"]], {}, DataError, "at least two"),
        (panel().assign(one=1), {}, DataError, "no variation in 'one'"),
        (panel().assign(none=np.nan), {}, DataError, "no values in 'none'"),
        (panel().assign(name="x"), {}, DataError, "'name' must hold finite"),
        (panel().eval("both = co2 + coal"), {}, DataError, "^'co2', 'coal', 'both' are collinear"),
        (with_correlation(np.eye(3), 50), {}, DataError, "no common factor"),
        (panel().swaplevel(), {}, DataError, r"\(series, time\)"),
        (panel(), {"reverse": ["CO3"]}, SettingsError, "not among"),
        (panel(), {"factors": 6}, SettingsError, "from 1 to 5"),
        (panel(), {"anchor": ["gdp", "co2", "coal"]}, SettingsError, "3 anchors for 2"),
        (panel(), {"at": "2030"}, SettingsError, "newest is at 2019"),
        (simulated()[0], {"at": "2015"}, SettingsError, "needs a panel"),
        (simulated()[0], {"fit_until": "2015"}, SettingsError, "have times"),
    ],
)
def test_bad_input_is_named(table, options, error, words):
    with pytest.raises(error, match=words):
        factor_index(table, **options)


def ranking(tmp_path, table, *flags):
    table.assign(year=table["year"].dt.year).to_csv(tmp_path / "years.csv", index=False)
    words = ["analyze", "factor-index", str(tmp_path / "years.csv"), "--reverse", "co2", "--json"]
    result = CliRunner().invoke(app, [*words, *flags], catch_exceptions=False)
    return pd.DataFrame(json.loads(result.stdout)["ranking"])


@pytest.mark.parametrize("targets", [[], ["gdp", "r/d", "co2"]])
def test_the_command_reads_a_yearly_panel(tmp_path, targets):
    flags = ["--series-column", "country", "--timezone", "Asia/Tokyo", "--at", "2015"]
    flags += [f"--target={name}" for name in targets]
    found = ranking(tmp_path, panel().reset_index(), *flags)
    expected = factor_index(panel()[targets or slice(None)], reverse=["co2"], at="2015")["ranking"]
    assert list(found["series"]) == list(expected.index)
    assert list(found["index"]) == pytest.approx(list(expected["index"]))


def test_the_command_reads_one_year_alone(tmp_path):
    year = panel().reset_index()[9::10]
    assert len(ranking(tmp_path, year, "--series-column", "country", "--step", "12mo")) == 30


def test_the_command_reads_yearly_rows_wide_or_long(tmp_path):
    wide = panel().loc["EU/0"].reset_index()
    expected = factor_index(panel().loc["EU/0"], reverse=["co2"])["ranking"]["index"]
    long = wide.melt("year", var_name="indicator")
    for found in ranking(tmp_path, wide), ranking(tmp_path, long, "--series-column", "indicator"):
        assert list(found["index"]) == pytest.approx(list(expected))
