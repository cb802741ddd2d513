"""The demo changes its data only where it says so."""

import pytest

from foreband.demo import data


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
