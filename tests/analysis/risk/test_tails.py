import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from foreband.analysis import tail_risk
from foreband.cli.analyze import analyze
from foreband.schemas.errors import ForebandError
from tests.training.recipes.garch import garch

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2000-01-03", periods=4000, name="timestamp")
RETURNS = pd.Series(garch(np.random.default_rng(0), len(DAYS))[0], DAYS, name="oil")
PRICES = 50 * np.exp(RETURNS.cumsum() / 100)
TEST_FROM = "2009-01-01"


@pytest.fixture(scope="module")
def study():
    return tail_risk(RETURNS, returns=True, test_from=TEST_FROM)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_on_garch_returns_the_chosen_form_holds_its_level_and_beats_the_baselines(study, side):
    table = study[side]
    (chosen,) = table.index[table["chosen"]]
    assert table["hit rate"][chosen] == pytest.approx(0.05, abs=0.015)
    assert table["loss"][chosen] < table["loss"][["constant", "rolling"]].min()
    assert table["DQ p"]["constant"] < 0.01 < table["DQ p"][chosen]


def test_later_rows_change_no_fit_choice_or_earlier_quantile(study):
    changed = RETURNS.where(DAYS < TEST_FROM, -5 * RETURNS)
    again = tail_risk(changed, returns=True, test_from=TEST_FROM)
    before, after = (each.rows[["lower", "upper"]] for each in (study, again))
    pd.testing.assert_frame_equal(before[:TEST_FROM], after[:TEST_FROM], check_exact=True)
    assert (before.iloc[-1] != after.iloc[-1]).all()
    for side in ("lower", "upper"):
        assert study[side]["validation loss"].equals(again[side]["validation loss"])


def test_coefficients_are_in_the_units_of_the_returns():
    found = tail_risk(RETURNS[:500] / 100, returns=True)
    formulas = {
        "symmetric": lambda b, v, r: b.b1 + b.b2 * v + b.b3 * abs(r),
        "asymmetric": lambda b, v, r: b.b1 + b.b2 * v + b.b3 * max(r, 0) + b.b4 * min(r, 0),
        "garch": lambda b, v, r: np.sign(v) * (b.b1 + b.b2 * v**2 + b.b3 * r**2) ** 0.5,
    }
    for side in ("lower", "upper"):
        form, last = found[side]["chosen"].idxmax(), found.rows.iloc[-1]
        b = found["coefficients"].loc[side, form]
        assert b["next"] == pytest.approx(formulas[form](b, last[side], last["return"]))


def test_a_return_spans_a_holiday_but_not_a_long_gap():
    prices = PRICES[:400].copy()
    prices.iloc[[50, *range(100, 140)]] = np.nan
    found = tail_risk(prices[::-1]).rows["return"]
    assert found[DAYS[51]] == pytest.approx(RETURNS.iloc[50:52].sum())
    assert DAYS[140] not in found and found[DAYS[141]] == pytest.approx(RETURNS.iloc[141])


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (PRICES.where(DAYS != "2003-04-21", -37), {}, "-37 at 2003-04-21"),
        (PRICES[:90], {}, "needs 100"),
        (PRICES[:0], {}, "has 0 returns"),
        (0 * PRICES + 1, {}, "hardly vary"),
        (PRICES, {"level": 0.95}, "below 0.5"),
        (PRICES, {"test_from": "2030-01-01"}, "0 returns to test"),
        (PRICES.reset_index(drop=True), {"test_from": TEST_FROM}, "holds times"),
        (PRICES.astype(str), {}, "finite numbers"),
        (PRICES.to_frame(), {}, "one column"),
        (pd.concat([PRICES, PRICES]), {}, "two rows"),
    ],
)
def test_bad_input_is_named(values, options, cause):
    with pytest.raises(ForebandError, match=cause):
        tail_risk(values, **options)


def test_the_command(tmp_path):
    PRICES[:500].to_csv(file := tmp_path / "oil.csv")
    words = ["tail-risk", file, "--json", "--test-from", "2001-06-01", "--timezone", "Asia/Tokyo"]
    words += ["--out", tmp_path / "rows.csv", "--report", tmp_path / "risk.html"]
    done = CliRunner().invoke(analyze, list(map(str, words)), catch_exceptions=False)
    assert "from 2001-06-01 to" in json.loads(done.stdout)["summary"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "rows.csv")["return"], RETURNS[1:500])
    assert "Lower tail" in (tmp_path / "risk.html").read_text()
