import json

import numpy as np
import pandas as pd
import pytest

from foreband.evaluation.backtest.hierarchy import HierarchyReplay, scores_by_level, sums_by_series
from foreband.methods.scores import summarise
from foreband.stream.core.batches import Readings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.encoding.forecasts import encode_forecasts
from foreband.stream.encoding.reconciled import encode_reconciled
from foreband.stream.reconciliation import Part, parts_of
from foreband.stream.state.records import pack, unpack
from tests.stream.reconciliation.trees import SETTINGS, hierarchy, stage, traffic

HOUR = 3_600_000


@pytest.fixture(scope="module")
def steps():
    """`east` is metered. `b` starts late, and `c` has a gap."""
    actual = traffic(200)[1]
    rows = [(name, slot, actual[name][slot]) for slot in range(200) for name in [*"abcd", "east"]]
    frame = pd.DataFrame(rows, columns=["series", "slot", "value"])
    return frame.query("not (series == 'b' and slot < 20 or series == 'c' and slot == 170)")


def replayed(steps, size):
    forecaster, replay = Forecaster(SETTINGS), HierarchyReplay(hierarchy(), SETTINGS, 150 * HOUR)
    for start in range(0, len(steps), size):
        batch = steps[start : start + size]
        readings = Readings.of(batch["series"].tolist(), batch["slot"] * HOUR, batch["value"])
        issued = forecaster.issue(forecaster.observe(readings))
        replay.add_parts(parts_of(hierarchy(), forecaster, issued))
    return replay.finish()


def test_neither_batches_nor_the_future_matter(steps):
    whole, early = replayed(steps, 1000), replayed(steps.query("slot < 180"), 7)
    assert len(early.slot) == 30 * 7 and early.times[0, :2].tolist() == [150 * HOUR, 151 * HOUR]
    np.testing.assert_array_equal(whole.quantiles[: 30 * 7], early.quantiles)


def test_actuals_and_scores(steps):
    run = replayed(steps, 1000)
    actual, top = run.actuals(steps), run.series == run.names.index("top")
    wide = steps.pivot(index="slot", columns="series", values="value")
    np.testing.assert_allclose(actual[top][:-1, 0], wide.eval("east + c + d").loc[151:])
    table = scores_by_level(sums_by_series(run, actual, SETTINGS), run.levels)
    assert table["series"].tolist() == [1, 2, 4]
    assert table["change"].isna().tolist() == [True, False, False]
    usual = summarise(run.quantiles[top], actual[top], run.series[top], np.array(SETTINGS.levels))
    assert table.loc[0, ["loss", "coverage"]].tolist() == pytest.approx(
        [usual["loss"], usual["PICP"]]
    )


@pytest.mark.parametrize("changes", [{}, {"cumulative": True}, {"step": "1d", "timezone": "CET"}])
def test_a_message_is_labelled_like_its_base_forecast(changes):
    settings = SETTINGS.changed(**changes, unit="kW")
    forecaster, reconciliation = Forecaster(settings), stage("top,a", settings)
    times = forecaster.grid.start(np.arange(100, 104))
    issued = forecaster.issue(forecaster.observe(Readings.of(["a"] * 4, times, [1, 3, 4, 8])))
    parts = parts_of(reconciliation.hierarchy, forecaster, issued)
    reconciliation.take([unpack(pack(part), Part) for part in parts], 0)
    ours = dict(encode_reconciled(reconciliation.close_all()[-1], settings))
    base = json.loads(encode_forecasts(forecaster, issued)[-1])
    message = json.loads(ours["a"])
    del base["intervals"], message["intervals"]
    assert message == base | {"level": 1, "parent": "top"}
    assert not parts_of(hierarchy("x,y"), forecaster, issued)
