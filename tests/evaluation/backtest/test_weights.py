"""How a backtest shows the weights of an ensemble."""

import json

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.cli.results import print_backtest
from foreband.schemas.settings import Settings
from foreband.stream.pipe import Pipe
from foreband.tables import ReadOptions, from_frame
from foreband.tables.records import covariate_records, reading_records
from tests.evaluation.fleets import LINEAR
from tests.frames import heated_load
from tests.stream.piping import NOW

COLUMN = "<b>vendor"
VENDOR, TEST_FROM = f"column:{COLUMN}", "2024-01-26"
OPTIONS = {"target": "load", "horizon": 4, "test_from": TEST_FROM, "model": "fallback"}


class Useless:
    def forecast(self, context):
        return np.full(context.horizon, context.history.min())


@pytest.fixture(scope="module")
def frame():
    """A vendor knows the temperature's effect, and sends nothing for 50 hours of the test."""
    frame = heated_load(800)
    vendor = frame["load"] + np.random.default_rng(1).normal(0, 2, len(frame))
    vendor.iloc[700:750] = np.nan
    return pd.DataFrame({"load": frame["load"], COLUMN: vendor})


@pytest.fixture(scope="module")
def result(frame):
    return foreband.backtest(frame, members=VENDOR, **OPTIONS)


def test_the_weights_are_the_mean_of_those_that_pipe_publishes(result, frame):
    table = from_frame(frame, ReadOptions(known=(COLUMN,)))
    lines = [line for _, _, line in (*covariate_records(table), *reading_records(table))]
    fed = Pipe(Settings(horizon=4, members=[VENDOR])).feed(lines, NOW)
    tested = [each for each in map(json.loads, fed.messages) if each["issued_at"] >= TEST_FROM]
    weights = result.weights.loc["fallback"]

    assert list(weights.index) == ["fallback", VENDOR]
    assert list(weights) == ["weight", "absent", "1 ahead", "2 ahead", "4 ahead"]
    said = np.mean([each.get("weights", {}).get(VENDOR, 0) for each in tested])
    assert weights["weight"][VENDOR] == pytest.approx(said, abs=0.0005) and said > 0.6
    absent = np.mean([VENDOR in each.get("absent", ()) for each in tested])
    assert weights["absent"].tolist() == pytest.approx([0, absent]) and absent > 0.2
    np.testing.assert_allclose(weights.drop(columns="absent").sum(), 1, rtol=1e-6)


def test_the_verdict_and_the_tables_name_the_members(result, capsys):
    skill, _, weights, *advice = result.verdict
    share, absent = result.weights.loc["fallback", VENDOR][["weight", "absent"]]
    assert skill.startswith(f"The fallback, combined with {VENDOR}, beats the best naive")
    assert weights == (
        f"The mean weights are {share:.0%} for {VENDOR} and {1 - share:.0%} for the fallback; "
        f"{VENDOR} was absent from {absent:.0%} of the forecasts."
    )
    assert "--model fallback" not in "".join(advice)
    print_backtest(result, all_scores=False)
    printed = capsys.readouterr().out
    rows = [line.split()[:3] for line in printed.splitlines()]
    assert [VENDOR, f"{share:.1%}", f"{absent:.1%}"] in rows


def test_each_model_has_its_own_members_and_the_report_keeps_names_as_text(frame, tmp_path):
    given = OPTIONS | {"model": [VENDOR, "fallback"], "report": tmp_path / "report.html"}
    result = foreband.backtest(frame, members=Useless(), **given)
    weights = result.weights["weight"]
    assert list(weights[VENDOR].index) == ["fallback", VENDOR, "Useless"]
    assert list(weights["fallback"].index) == ["fallback", "Useless"]
    assert weights[VENDOR, VENDOR] > 0.6 and weights[:, "Useless"].max() < 0.1
    assert result.verdict[0].startswith(f"The model {VENDOR}, combined with the fallback and Use")
    body = given["report"].read_text().partition("</head>")[2]
    assert '"stackgroup":"members"' in body and '"barmode":"stack"' in body
    assert "<th>column:&lt;b&gt;vendor alone</th>" in body
    assert "<b>vendor" not in body and r"\u003cb\u003evendor" not in body


def test_without_members_no_weight_is_printed(frame, capsys):
    result = foreband.backtest(frame, **OPTIONS)
    assert result.weights["weight"].to_dict() == {("fallback", "fallback"): 1}
    print_backtest(result, all_scores=True)
    printed = capsys.readouterr().out
    assert "weight" not in printed and "member" not in printed


@pytest.mark.slow
def test_retraining_keeps_the_weights(frame, tmp_path):
    (recipe := tmp_path / "line.toml").write_text(LINEAR)
    given = OPTIONS | {"model": str(recipe), "members": VENDOR}
    once, retrained = (foreband.backtest(frame, **given, retrain=each) for each in (False, True))
    assert list(retrained.weights.loc["line"].index) == ["fallback", "line", VENDOR]
    assert len(retrained.events) == 1  # the first version is adopted, and no other follows
    pd.testing.assert_frame_equal(retrained.weights, once.weights, atol=1e-4)
