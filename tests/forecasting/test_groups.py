"""`forecast` and `backtest` give each series its group's settings and model, as `pipe` does."""

import json
import sys

import pandas as pd
import pytest

from foreband.cli.main import main
from foreband.inference import Repository
from foreband.schemas.forecast_settings import ForecastSettings
from foreband.schemas.settings import load_settings
from foreband.stream.core.forecaster import Forecaster
from foreband.stream.pipe import Pipe
from foreband.tables import ReadOptions, from_frame
from foreband.tables.records import covariate_records, reading_records
from tests.frames import heated_load
from tests.models import graph, manifest
from tests.stream.piping import NOW

CAPPED = 'horizon = 4\n[groups.capped]\nseries = ["b*"]\nmax = 95\ncapacity = 90\n'
UNLIKE = CAPPED + "horizon = 6\ncoverages = [0.6]\n"
GATED = 'horizon = 4\n[groups.capped]\nseries = ["b*"]\nhorizon = 40\ngate = "10:00"\n'
FALLBACK = "--model", "fallback"


class Desk:
    """A file of three series with a configuration, and the commands run on them in process."""

    def __init__(self, folder, monkeypatch, capsys):
        self.folder, self._monkeypatch, self._capsys = folder, monkeypatch, capsys
        loads = {name: heated_load(400, seed)["load"] for seed, name in enumerate(["a", "b", "c"])}
        self.frame, self.config = pd.DataFrame(loads), folder / "settings.toml"

    def run(self, command, config, *flags):
        self.frame.to_csv(file := self.folder / "load.csv")
        self.config.write_text(config)
        words = command, file, "--config", self.config, *flags
        self._monkeypatch.setattr(sys, "argv", ["foreband", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        if ended.value.code:
            raise RuntimeError(ended.value.code)
        return self._capsys.readouterr()

    def forecast(self, config, *flags):
        return list(
            map(json.loads, self.run("forecast", config, "--json", *flags).out.splitlines())
        )

    def backtest(self, config, *flags, name="out.parquet"):
        self.printed = self.run("backtest", config, "--out", self.folder / name, *flags)
        return (pd.read_csv if "csv" in name else pd.read_parquet)(self.folder / name)

    def piped(self, **flags):
        known = ("temperature",) * ("temperature" in self.frame)
        table = from_frame(self.frame, ReadOptions(known=known))
        records = *covariate_records(table, ["capped"]), *reading_records(table)
        lines = [line for _, _, line in records]
        pipe = Pipe(load_settings(self.config, **flags))
        return list(map(json.loads, pipe.feed(lines, NOW).messages + pipe.finish(NOW).messages))


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    return Desk(tmp_path, monkeypatch, capsys)


def last(messages):
    return {(each["series"], "level" in each): each for each in messages}


def medians(forecasts):
    return forecasts.groupby(["series", "issued_at"])["q0.5"].agg(list).to_dict()


def published_medians(messages, keys):
    found = {(each["series"], pd.Timestamp(each["issued_at"])): each["median"] for each in messages}
    return {key: found[key] for key in keys}


@pytest.mark.parametrize("config", [CAPPED, UNLIKE])
def test_forecast_gives_what_pipe_publishes_last(desk, config):
    found = last(desk.forecast(config, *FALLBACK))
    assert found == last(desk.piped())
    assert max(found["b", False]["intervals"][-1]["upper"]) <= 95 < desk.frame["b"].max()
    assert ["exceedance" in found[name, False] for name in "abc"] == [False, True, False]


@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_a_backtest_gives_what_pipe_publishes_and_scores_each_group(desk, name):
    report = desk.folder / "report.html"
    forecasts = desk.backtest(UNLIKE, *FALLBACK, "--report", report, name=name)
    found = medians(forecasts.assign(issued_at=pd.to_datetime(forecasts["issued_at"])))
    assert len(found) == 300 and found == published_medians(desk.piped(), found)
    has_own_interval = forecasts["q0.2"].notna()
    assert has_own_interval.equals(forecasts["series"] == "b")
    assert forecasts["q0.05"].isna().equals(has_own_interval)
    for text in (desk.printed.out, report.read_text()):
        assert text.index("Group default") < text.index("Group capped")


def test_one_group_may_have_gates_and_a_delay_while_another_has_none(desk):
    forecasts = desk.backtest(GATED, *FALLBACK)
    assert forecasts["gate"].notna().equals(forecasts["series"] == "b")
    found = medians(forecasts.query("series == 'b'"))
    schedules = [each for each in desk.piped() if "gate" in each]
    assert len(found) > 2 and found == published_medians(schedules, found)
    next_ones = last(desk.forecast(GATED, *FALLBACK, "--delay", "1h"))
    assert ["gate" in next_ones[name, False] for name in "abc"] == [False, True, False]


def test_each_group_has_its_own_stored_model_and_covariates(desk):
    desk.frame["temperature"] = heated_load(400)["temperature"]
    settings = ForecastSettings(horizon=4, known=("temperature",))
    inputs = Forecaster(settings).input_shapes
    described = manifest(known=settings.known, levels=settings.levels, inputs=inputs)
    Repository(models := desk.folder / "models").publish("capped", graph(described), described)
    config = "give_way = false\n" + CAPPED
    printed = desk.run("forecast", config, "--json", "--repository", models)
    found = last(map(json.loads, printed.out.splitlines()))
    expected = last(desk.piped(repository=models))
    assert [found[name, False]["model"] for name in "abc"] == ["fallback", "capped", "fallback"]
    assert found.keys() == expected.keys(), "one group's covariate is no series of another"
    assert found["b", False]["median"] == pytest.approx(expected["b", False]["median"], rel=1e-4)
    assert "no usable model 'default'" in printed.err


def test_a_backtest_trains_a_model_for_each_group(desk):
    (recipe := desk.folder / "quick.toml").write_text('[model]\nkind = "linear"\n')
    models = desk.folder / "models"
    desk.backtest(CAPPED, "--model", recipe, "--repository", models)
    assert [Repository(models).versions(name) for name in ("quick", "capped")] == [[1], [1]]


def test_a_hierarchy_is_reconciled_across_groups(desk):
    (tree := desk.folder / "tree.csv").write_text("parent,child\ntop,a\ntop,b\n")
    found = last(desk.forecast(CAPPED, *FALLBACK, "--hierarchy", tree))
    piped = desk.piped(hierarchy=tree)
    assert ("top", True) in found and found == last(piped)
    forecasts = desk.backtest(CAPPED, *FALLBACK, "--hierarchy", tree)
    assert not forecasts.duplicated(["series", "issued_at", "horizon"]).any()
    assert set(forecasts["series"]) == {"top", "a", "b", "c"}
    reconciled = medians(forecasts.dropna(subset="level"))
    assert reconciled == published_medians([each for each in piped if "level" in each], reconciled)
    with pytest.raises(RuntimeError, match="'b' must have the step, offset, horizon and coverages"):
        desk.forecast(UNLIKE, *FALLBACK, "--hierarchy", tree)


def test_one_group_can_be_asked_for(desk, caplog):
    everyone = last(desk.forecast(CAPPED, *FALLBACK))
    assert desk.forecast(CAPPED, *FALLBACK, "--group", "capped") == [everyone["b", False]]
    assert set(desk.backtest(CAPPED, *FALLBACK, "--group", "default")["series"]) == {"a", "c"}
    (other,) = desk.forecast(CAPPED, *FALLBACK, "--group", "capped", "--target", "a")
    assert "exceedance" in other and "no series matches the group 'capped'" in caplog.text
    with pytest.raises(RuntimeError, match="there is no group 'caped'"):
        desk.forecast(CAPPED, *FALLBACK, "--group", "caped")


def test_an_error_names_its_group(desk):
    with pytest.raises(RuntimeError, match=r"group capped: .*'wind'"):
        desk.forecast(CAPPED + 'known = ["wind"]\n', *FALLBACK)


def test_a_group_that_ends_before_the_test_is_left_out_of_a_backtest(desk):
    long = desk.frame.rename_axis("time").melt(ignore_index=False, var_name="series")
    desk.frame = long[(long["series"] != "b") | (long.index < desk.frame.index[100])]
    forecasts = desk.backtest(CAPPED, *FALLBACK, "--series-column", "series")
    assert set(forecasts["series"]) == {"a", "c"}
