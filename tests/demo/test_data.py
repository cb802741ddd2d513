"""The demo changes its data only where it says so, and its drift is one that is detected."""

import pytest

from foreband.demo import data
from foreband.stream.core.detection import drift
from foreband.training.data.history import History


@pytest.mark.parametrize("make", [data.electricity_demand, data.water_flow])
def test_each_copy_first_differs_when_an_injection_names_it(make):
    scenario = make()
    frame = scenario.table.readings.pivot(index="time", columns="series", values="value").dropna()
    for series in frame.columns.drop(scenario.untouched):
        said = min(time for time, text in scenario.injections.items() if series in text)
        first = frame.index[frame[series] != frame[scenario.untouched]][0]
        assert scenario.live_from < said <= first
        assert (first - said).days == 0


def test_the_first_model_learns_nothing_from_the_replay():
    scenario = data.electricity_demand()
    assert scenario.training.readings["time"].max() < scenario.live_from


def test_the_drift_is_detected_in_time_for_a_retraining(monkeypatch):
    scenario, findings, watch = data.electricity_demand(), [], drift.watch
    monkeypatch.setattr(drift, "watch", lambda *given: findings.extend(watch(*given)) or findings)
    history = History(scenario.table, scenario.settings)
    forecaster = history.forecaster()
    origins = forecaster.issue(forecaster.observe(history.readings(slice(None)))).observed.origins
    (origin,) = (each.origin for each in findings)
    assert origins.row[origin] == forecaster.series_index.rows["new-solar"]
    assert origins.slot.max() - origins.slot[origin] > 21 * 48
