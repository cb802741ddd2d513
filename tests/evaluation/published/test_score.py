import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import foreband
from foreband import ForebandError
from foreband.archive.database import Database
from foreband.archive.writer import Batch, Decoded, Writer
from foreband.cli.flags import with_flags
from foreband.cli.score import score as command
from foreband.schemas.messages import Reading
from foreband.schemas.settings import Settings
from foreband.stream.groups import Groups
from foreband.tables.output.files import write_frame

HOURS = pd.date_range("2026-01-15", "2026-03-10", freq="h", tz="UTC", inclusive="left")
FIRST_GATE = pd.Timestamp("2026-02-09T10:00Z")


def readings(names=("a", "b"), seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(HOURS), len(names)))
    daily = 100 + 20 * np.sin(HOURS.hour.to_numpy()[:, None] * np.pi / 12)
    return pd.DataFrame((daily + 3 * noise).round(2), HOURS.rename("time"), list(names))


def schedules(load, error=1.0):
    """Day-ahead schedules whose median is `error` too high, with bounds 2 and 3 from it."""
    long = load[FIRST_GATE.ceil("D") :].rename_axis(index="target_time", columns="series")
    rows = (long + error).stack().rename("q0.5").reset_index()
    rows["gate"] = rows["target_time"].dt.floor("D") - pd.Timedelta("14h")
    rows["issued_at"] = rows["gate"] - pd.Timedelta("1h")
    bounds = {"q0.05": -3, "q0.1": -2, "q0.9": 2, "q0.95": 3}
    return rows.assign(**{name: rows["q0.5"] + shift for name, shift in bounds.items()})


def messages(rows, **fields):
    for (series, gate), own in rows.groupby(["series", "gate"]):
        yield json.dumps(
            {
                "schema_version": 1,
                "series": series,
                "issued_at": own["issued_at"].iloc[0].isoformat(),
                "gate": gate.isoformat(),
                "target_times": [time.isoformat() for time in own["target_time"]],
                "median": own["q0.5"].tolist(),
                "intervals": [
                    {"coverage": c, "lower": own[low].tolist(), "upper": own[high].tolist()}
                    for c, low, high in ((0.8, "q0.1", "q0.9"), (0.9, "q0.05", "q0.95"))
                ],
            }
            | fields
        )


def overall(result):
    return result.scores.query("by == 'all'").set_index("forecast")


def left_out(result):
    return dict(result.left_out[["reason", "targets"]].to_numpy())


@pytest.mark.parametrize(
    "settings", [{"horizon": 6}, {"horizon": 38, "gate": "10:00", "min": 80.0}], ids=str
)
def test_a_backtests_file_gets_the_backtests_scores(settings, tmp_path):
    load = readings()
    load.iloc[1000:1010, 0] = np.nan
    events = [{"series": "b", "kind": "exclude", "from": "2026-03-01", "to": "2026-03-02"}]
    out, given = tmp_path / "out.parquet", settings | {"events": events}
    tested = foreband.backtest(load, model="fallback", test_from="2026-02-10", out=out, **given)
    result = foreband.score(out, load, **given)
    ours = overall(result).rename(index={"foreband": "fallback"})
    np.testing.assert_allclose(
        ours.loc[tested.scores.index, ["loss", "MAE", "coverage", "loss_p"]],
        tested.scores[["loss", "MAE", "PICP", "p"]],
        rtol=1e-5,
    )
    by_series = result.kinds[0].by("series").xs("foreband", level=1)
    columns = ["loss", "MAE", "coverage", "width"]
    np.testing.assert_allclose(by_series[columns], tested.series.sort_index()[columns], rtol=1e-5)
    assert result.verdict[-1] == tested.verdict[1]
    assert left_out(result)["are excluded by an event"] == 24 * (1 if "gate" in settings else 6)


def test_each_score_is_what_its_definition_gives():
    load = readings()
    ours = schedules(load)
    peaks = load["a"].groupby(load.index.date).idxmax()
    at_peak = (ours["series"] == "a") & ours["target_time"].isin(peaks)
    ours.loc[at_peak, ours.filter(like="q0").columns] -= 6
    scores = foreband.score(ours, load).scores.query("forecast == 'foreband'")
    a, b = (scores[scores["series"] == name].iloc[0] for name in "ab")
    assert a[["MAE", "bias", "coverage"]].tolist() == pytest.approx([28 / 24, 18 / 24, 23 / 24])
    assert a[["peak_MAE", "peak_bias", "width"]].tolist() == pytest.approx([5, -5, 6])
    assert b["pinball"] == pytest.approx((0.05 * 2 + 0.1 * 1 + 0.5 + 0.1 * 3 + 0.05 * 4) / 5)
    assert scores["lead_hours"].dropna().tolist() == list(range(14, 38))


def test_months_and_periods_are_local():
    load = readings(["a"])
    ours = schedules(load)
    scores = foreband.score(ours, load, timezone="Asia/Tokyo").scores
    by_month = scores.query("by == 'month' and forecast == 'foreband'").set_index("month")
    assert by_month["targets"].to_dict() == {"2026-02": 19 * 24 - 9, "2026-03": 9 * 24 + 9}
    for period in ({"month": "2026-03"}, {"start": "2026-03-01", "end": "2026-04-01"}):
        march = foreband.score(ours, load, timezone="Asia/Tokyo", **period)
        assert set(overall(march)["targets"]) == {9 * 24 + 9}


def test_last_month_follows_the_clock():
    month = pd.Timestamp.now("UTC").tz_localize(None).to_period("M") - 1
    days = pd.date_range(end=(month + 2).start_time, periods=120, tz="UTC")
    ours = pd.DataFrame({"issued_at": days[:-1], "target_time": days[1:], "series": "a", "q0.5": 1})
    scores = foreband.score(ours, pd.DataFrame({"a": range(120)}, days), month="last").scores
    assert set(scores["month"].dropna()) == {str(month)}
    assert scores["targets"][0] == month.days_in_month


def test_every_format_gives_the_same_scores(tmp_path):
    load = readings(["=1+1", "NA", "007"])[:"2026-02-12"]
    ours, folder = schedules(load), tmp_path / "folder"
    expected = foreband.score(ours, load).scores
    assert set(expected["series"].dropna()) == set(load.columns)
    folder.mkdir()
    for name, (_, rows) in zip(
        ["a.csv.gz", "b.xlsx", "c.parquet"], ours.groupby("gate"), strict=True
    ):
        write_frame(rows, folder / name)
    (folder / "empty.jsonl").touch()
    (lines := tmp_path / "lines").write_text("\n".join(messages(ours)), "utf-16")
    for source in (folder, lines):
        pd.testing.assert_frame_equal(foreband.score(source, load).scores, expected)


def test_revisions_repeats_and_other_lines_do_not_count(tmp_path):
    load = readings(["a"])
    ours, perfect = schedules(load), schedules(load, 0)
    lines = [*messages(perfect, revision=1), *messages(ours, late=True), *messages(perfect)]
    lines += [*messages(schedules(load, 4), gate=None), '{"schema_version": 1, "kind": "spike"}']
    (path := tmp_path / "tail.jsonl").write_text("\n".join([*lines, "a log line", lines[0][:200]]))
    result = foreband.score(path, load)
    own = result.scores.query("by == 'all' and forecast == 'foreband'").set_index("kind")
    assert own["MAE"].to_dict() == pytest.approx({"schedules": 1, "forecasts": 4})
    assert left_out(result) == {"are in revisions": len(ours), "are repeats": len(ours)}
    assert f"Damaged lines left out of {path}: 1." in result.notes
    assert any("came late" in note for note in result.notes)


def test_a_rival_is_compared_on_common_targets_and_by_its_errors_alone():
    load = readings()
    ours = schedules(load)
    ours.loc[ours["target_time"] >= "2026-03-09", "q0.5"] += 50
    result = foreband.score(ours, load, rivals={"vendor": (load - 2)[:"2026-03-08"]})
    scores = overall(result)
    assert set(scores["targets"]) == {len(ours) - 48}
    assert left_out(result) == {"have no forecast by vendor": 48}
    assert scores.loc["vendor", ["MAE", "MAE_ratio"]].tolist() == pytest.approx([2, 0.5])
    assert scores.loc["vendor", ["pinball", "loss", "coverage", "loss_p"]].isna().all()
    assert any("vendor has no issue times" in note for note in result.notes)


def test_a_rival_meets_us_with_its_newest_forecast_by_the_gate(tmp_path):
    load = readings()
    runs = []
    for hours, error in ((-6, 9), (0, 2), (1, 0)):
        run = schedules(load, error)
        run = run.assign(issued=run["gate"] + pd.Timedelta(hours=hours))
        runs.append(run if hours > 0 else run[run["gate"] > FIRST_GATE])
    names = {"series": "site", "target_time": "valid", "q0.1": "P10", "q0.5": "P50", "q0.9": "P90"}
    vendor = pd.concat(runs)[["issued", *names]].rename(columns=names)
    for column in ("issued", "valid"):
        vendor[column] = vendor[column].dt.tz_convert("Asia/Tokyo").dt.tz_localize(None)
    vendor.to_csv(
        path := tmp_path / "v.csv", index=False, sep=";", decimal=",", float_format="%.2f"
    )
    result = foreband.score(schedules(load), load, rivals=f"acme={path},timezone=Asia/Tokyo")
    scores = overall(result)
    assert scores.loc["acme", "MAE"] == pytest.approx(2)
    assert left_out(result) == {"were forecast by acme only later": 48}
    assert scores["pinball"][:2].tolist() == pytest.approx([0.9 / 3, 1.4 / 3])


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"a": 2, "a_lo-80": -1, "a_hi-80": 5}, {}),
        ({"yhat": 2, "yhat_lower": -1, "yhat_upper": 5, "temperature": 50}, {"coverage": 0.8}),
        ({"P50": 2, "P90": -1, "P10": 5}, {}),
        ({"a": 0, "theirs": 2, "10%": -1, "90%": 5}, {"target": "theirs"}),
    ],
)
def test_a_vendors_columns_are_understood(columns, options):
    load = readings(["a"])
    vendor = pd.DataFrame({name: load["a"] + shift for name, shift in columns.items()})
    scores = overall(foreband.score(schedules(load), load, rivals=(vendor, options)))
    assert scores.loc["rival", ["bias", "width", "coverage"]].tolist() == pytest.approx([2, 6, 1])


def test_naive_forecasts_use_only_what_was_known():
    ramp = pd.DataFrame({"a": np.arange(len(HOURS), dtype=float)}, HOURS)[FIRST_GATE.ceil("D") :]
    result = foreband.score(schedules(ramp), ramp)
    by_lead = result.kinds[0].by("lead")["bias"].unstack()
    assert by_lead["persistence"].tolist() == [-(lead + 1) for lead in range(14, 38)]
    assert by_lead.loc[37, "yesterday"] == pytest.approx(-(48 * 26 + 38) / 27)
    assert result.left_out["targets"].tolist() == [24]
    assert overall(result)["loss"].notna().tolist() == [True, False, False, False, False]
    alone = foreband.score(schedules(ramp)[:24], ramp[:24])
    assert overall(alone)["targets"].to_dict() == {"foreband": 24}


def test_a_real_difference_is_found_and_copies_of_a_series_add_no_evidence():
    load, rng = readings(["a"]), np.random.default_rng(1)
    errors = rng.normal(size=(2, len(load), 1))
    found = []
    for names in (["a"], [f"copy {n}" for n in range(20)]):
        fleet, ours, theirs = (
            pd.DataFrame(dict.fromkeys(names, (load + error)["a"]))
            for error in (0, errors[0], 1.5 * errors[1])
        )
        result = foreband.score(schedules(ours, 0), fleet, rivals={"vendor": theirs})
        found.append(overall(result).loc["vendor"])
    assert found[0]["winner"] == "foreband"
    assert found[1]["MAE_p"] == pytest.approx(found[0]["MAE_p"])
    assert result.verdict[0].startswith("Foreband beats vendor")
    assert "clearly better on 20 of 20 series" in result.verdict[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda load: {"actuals": load.add_prefix("x")}, "have no reading .* of 'a', 'b'"),
        (lambda load: {"actuals": load.shift(freq="30min")}, "not at the start of a step"),
        (lambda load: {"actuals": None}, "--actuals"),
        (lambda load: {"forecasts": load}, "needs the columns series"),
        (lambda load: {"rivals": load[::2]}, "steps of rival are 120 minutes"),
        (lambda load: {"rivals": load.add_prefix("x")}, "none of its columns"),
        (lambda load: {"rivals": pd.concat([load, load + 1])}, "two forecasts for"),
        (lambda load: {"rivals": {"persistence": load}}, "two forecasts are called"),
        (lambda load: {"month": "2025-01"}, "no forecasts to score in that period"),
        (lambda load: {"month": "March"}, "like 2026-03"),
        (lambda load: {"series": "c*"}, "the series are 'a', 'b'"),
    ],
)
def test_a_mistake_names_its_cause(change, cause):
    load = readings()
    with pytest.raises(ForebandError, match=cause):
        foreband.score(**{"forecasts": schedules(load), "actuals": load} | change(load))


def test_the_other_models_of_a_backtests_file_are_rivals():
    load = readings(["a"])
    ours = pd.concat(schedules(load, error).assign(model=f"m{error}") for error in (1, 2))
    ours["horizon"] = (ours["target_time"] - ours["issued_at"]) // pd.Timedelta("1h")
    scores = overall(foreband.score(ours.assign(actual=np.nan), load))
    assert scores["MAE"][:2].to_dict() == pytest.approx({"m1": 1, "m2": 2})


def test_an_archive_is_scored_by_kind_in_its_own_zone(tmp_path):
    load, settings = readings(), Settings(timezone="Asia/Tokyo", horizon=24)
    ours, fields = schedules(load), {"step": "PT1H", "status": "ok", "day": "2026-01-01"}
    rolling = schedules(load, 4).assign(issued_at=ours["gate"] + pd.Timedelta("13h"))
    event = {
        "series": "a",
        "kind": "exclude",
        "from": "2026-03-02T00:00Z",
        "to": "2026-03-03T00:00Z",
    }
    times = HOURS.as_unit("ms").asi8.tolist()
    sent = [Reading(s, time, load[s].iloc[at]) for at, time in enumerate(times) for s in "ab"]
    batch = Batch(readings=[Decoded(sent, 0, 0)])
    for topic, rows in (("schedules", ours), ("forecasts", rolling)):
        batch.records[topic] = [
            SimpleNamespace(partition=0, offset=0, timestamp=0, value=text.encode())
            for text in messages(rows, **fields)
        ]
    database = Database(path := tmp_path / "archive.db", to_write=True)
    Writer(database, settings, Groups.of(settings)).write(batch, times[-1])
    database.close()
    given = {"month": "2026-03", "events": [event], "rivals": load + 2}
    scores = foreband.score(archive=path, **given).scores
    expected = foreband.score(ours, load, timezone="Asia/Tokyo", **given).scores
    columns = ["by", "forecast", "targets", "MAE", "peak_MAE", "coverage"]
    same = "kind == 'schedules' and forecast in ('foreband', 'rival')"
    pd.testing.assert_frame_equal(scores.query(same)[columns], expected.query(same)[columns])
    assert scores["targets"][0] == 2 * (9 * 24 + 9) - 24
    by_lead = scores.query("kind == 'forecasts' and by == 'lead' and forecast == 'foreband'")
    assert by_lead.set_index("lead_hours")["MAE"].to_dict() == pytest.approx({1: 4, 24: 4})
    settled = foreband.score(actuals=load - 1, archive=path, kind="schedules").scores
    assert settled["MAE"][0] == pytest.approx(2)


def test_the_command_prints_and_writes_the_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load = readings(["<script>alert(1)</script>", "=1+1"])
    schedules(load).to_parquet("forecasts.parquet")
    load.to_csv("load.csv")
    (load + 2).to_csv("vendor.csv")
    (app := typer.Typer()).command()(with_flags(command))
    words = "forecasts.parquet --actuals load.csv --rival vendor.csv --report scores.html --out"
    done = CliRunner().invoke(app, f"{words} scores.csv", catch_exceptions=False)
    assert "its mean error (MAE) is 50% lower" in " ".join(done.stdout.split())
    scores = pd.read_csv("scores.csv")
    assert scores.query("forecast == 'vendor'")["MAE"].tolist() == pytest.approx([2] * 29)
    assert "'=1+1" in set(scores["series"])
    page = (tmp_path / "scores.html").read_text()
    assert "&lt;script&gt;alert(1)" in page and "<script>alert(1)" not in page
    with pytest.raises(ForebandError, match="would replace the input"):
        CliRunner().invoke(app, f"{words} vendor.csv", catch_exceptions=False)


@pytest.mark.slow
def test_equally_good_rivals_are_seldom_told_apart():
    from scipy.signal import lfilter

    load, rng, found = readings("abc"), np.random.default_rng(0), []

    def errors():
        # They last for hours, and the series share most of them.
        shocks = rng.normal(size=(len(load), 1)) + 0.5 * rng.normal(size=load.shape)
        return lfilter([1], [1, -0.9], shocks, axis=0)

    for _ in range(60):
        result = foreband.score(schedules(load + errors(), 0), load, rivals=load + errors())
        found.append(overall(result).loc["rival", "MAE_p"])
    # A test of size 5% passes this 99.7% of the time.
    assert (np.array(found) < 0.05).sum() <= 8
    assert 0.3 < np.median(found) < 0.7


@pytest.mark.slow
def test_scoring_imports_no_heavy_library():
    code = "import sys, foreband; foreband.score; print({'torch', 'plotly'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
