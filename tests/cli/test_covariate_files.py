"""A file of covariates gives the same forecasts in each command, in Python and in a stream."""

import json

import msgspec
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import foreband
from foreband.cli.models import HistoryFlags
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import Settings
from foreband.training.retraining.job_process import HistoryFile, _read_file
from tests.commands import run
from tests.docs.shown import code_in

TIMES = pd.date_range("2024-03-20", periods=403, freq="h", tz="UTC", name="timestamp")
COARSE = pd.Series(np.random.default_rng(0).normal(10, 4, 135).round(2), TIMES[::3], name="heat")
HEAT = COARSE.reindex(TIMES).interpolate()
LOAD = (100 + 20 * np.sin(2 * np.pi * TIMES.hour / 24) - 3 * HEAT).rename("load")[:-6].to_frame()
OPTIONS = {"model": "fallback", "horizon": 6}
FLAGS = ("--model", "fallback", "--horizon", 6)


@pytest.fixture
def files(tmp_path):
    """The readings, and runs of 12 hours that are stamped at half past, as arguments."""
    LOAD.to_csv(tmp_path / "load.csv")
    runs = [
        pd.DataFrame({"available_at": issued, "heat": COARSE[issued:][:5] + n % 3}).shift(
            freq="30min"
        )
        for n, issued in enumerate(TIMES[::6])
    ]
    pd.concat(runs).to_csv(tmp_path / "weather.csv", date_format="%Y-%m-%dT%H:%M:%SZ")
    return tmp_path / "load.csv", "--covariates", tmp_path / "weather.csv"


def test_a_coarse_frame_in_local_time_forecasts_as_the_whole_column_does():
    whole = foreband.forecast(pd.concat([LOAD, HEAT], axis=1), known="heat", **OPTIONS)
    local = COARSE.tz_convert("Europe/Paris").tz_localize(None)  # the clocks change on 31 March
    apart = foreband.forecast(LOAD, covariates=(local, {"timezone": "Europe/Paris"}), **OPTIONS)
    pd.testing.assert_frame_equal(apart.forecasts, whole.forecasts)
    assert not apart.notes
    assert not foreband.forecast(LOAD, **OPTIONS).forecasts.equals(whole.forecasts)


def test_the_manuals_example_runs():
    names = {"load": LOAD, "weather": COARSE.rename("temperature").tz_localize(None)}
    exec(code_in("python")["covariates-1"], names)
    assert len(names["result"].forecasts) == 24


def test_a_members_column_may_come_from_a_frame_of_its_own():
    vendor = (LOAD["load"] + 1).rename("vendor").shift(freq="1min")
    result = foreband.backtest(LOAD, covariates=[vendor], model="column:vendor", horizon=6)
    assert result.scores["MAE"].iloc[0] < 1.1


def test_training_takes_covariates(tmp_path):
    given = {"covariates": COARSE.to_frame(), "known": "heat", "horizon": 6}
    examples = foreband.training_examples(LOAD, **given)
    ahead = HEAT[examples.times[-1] :].iloc[1:7]
    np.testing.assert_allclose(examples.inputs["covariates"][-1, 0, 0, -6:], ahead, rtol=1e-6)
    version = foreband.train(LOAD, model=Ridge(), repository=tmp_path, **given | {"known": ()})
    assert version.manifest.known == ("heat",)
    with pytest.raises(foreband.ForebandError, match="takes DataFrames or paths, not dict"):
        foreband.training_examples(LOAD, covariates={"heat": 1})


@pytest.mark.slow
def test_a_stream_forecasts_as_the_file_commands_do(files):
    said = ("--known", "heat")
    lines = run("replay", *files, *said, "--stdout").stdout
    piped = run("pipe", *said, *FLAGS, "--strict", stdin=lines).stdout.splitlines()
    piped = [json.loads(each) for each in piped]
    assert json.loads(run("forecast", *files, *said, *FLAGS, "--json").stdout) == piped[-1]

    tested = foreband.backtest(LOAD, covariates=files[2], known="heat", **OPTIONS).forecasts
    first = tested[tested["horizon"] == 1]
    streamed = [each["median"][0] for each in piped[-len(first) :]]
    np.testing.assert_allclose(first["q0.5"], streamed, rtol=1e-6)
    assert not tested.equals(foreband.backtest(LOAD, **OPTIONS).forecasts)


def test_no_result_replaces_a_file_of_covariates(files):
    assert "would replace" in run("backtest", *files, "--out", files[2], fails=True).stderr


def test_a_retraining_job_reads_the_files_of_covariates(files):
    flags = HistoryFlags(file=files[0], covariates=[str(files[2])])
    sent = msgspec.json.encode(HistoryFile(str(files[0]), flags.options(Settings())))
    history = msgspec.json.decode(sent, type=HistoryFile)
    table = _read_file(history, Settings(), ForecastSettings(known=("heat",)))
    assert len(table.covariates) == len(pd.read_csv(files[2]))
    assert _read_file(history, Settings(), ForecastSettings()).covariates.empty
    with pytest.raises(foreband.ForebandError, match="needs --history"):
        HistoryFlags(covariates=[str(files[2])])
