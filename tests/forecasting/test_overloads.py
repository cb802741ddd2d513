"""`forecast` lists the likely overloads, and its page draws the limits and the peak."""

import html
import os
import re
import subprocess

import numpy as np
import pandas as pd
import pytest

import foreband
from foreband.cli.main import main
from foreband.cli.results import print_forecast
from foreband.schemas.settings import load_settings
from foreband.stream.pipe import Pipe
from foreband.tables import ReadOptions, from_frame
from foreband.tables.records import reading_records
from tests.forecasting.test_groups import Desk
from tests.required import program

LIMITS = "series,capacity,reverse_capacity\nload,119,\nsolar,500,45\nidle,900,\n"
OPTIONS = {"model": "fallback", "timezone": "Europe/London"}


def feeders(end="2025-10-25 09:00", hours=500):
    """`load` peaks at 120 at 18:00 UTC, and `solar` exports 60 at noon."""
    times = pd.date_range(end=end, periods=hours, freq="h", tz="UTC")
    noise = np.random.default_rng(0).normal(0, 2, (3, hours))
    load, solar = 100 + 20 * (times.hour == 18), 10 - 70 * (times.hour == 12)
    columns = {"load": load + noise[0], "solar": solar + noise[1], "idle": 50 + noise[2]}
    return pd.DataFrame(columns, times)


@pytest.fixture
def desk(tmp_path, monkeypatch, capsys):
    desk = Desk(tmp_path, monkeypatch, capsys)
    desk.frame, desk.limits = feeders(), tmp_path / "limits.csv"
    desk.limits.write_text(LIMITS)
    return desk


def test_the_list_is_that_of_the_alerts_which_pipe_raises_at_the_gate(desk):
    flags = "--model", "fallback", "--gate", "10:00", "--horizon", "40"
    out = desk.folder / "out.csv"
    text = desk.run("forecast", "", *flags, "--capacities", desk.limits, "--out", out).out
    assert "2 likely overloads on 2025-10-26, with a chance of 20% or more." in text
    assert re.search(
        r"solar +reverse +2025-10-26 12:00 +100%.*\nload +forward +2025-10-26 18", text
    )

    pipe = Pipe(load_settings(gate=["10:00"], horizon=40, capacities=desk.limits))
    lines = [line for _, _, line in reading_records(from_frame(desk.frame, ReadOptions()))]
    gate = pd.Timestamp("2025-10-25T10:00Z").value // 10**6
    said = [pipe.feed(lines, gate - 1), pipe.finish(gate + 1)]
    raised = [alert for each in said for output in each.outputs for alert in output.alerts]
    alerts = {a.series: a.evidence for a in raised if a.evidence.get("day") == "2025-10-26"}
    rows = pd.read_csv(out).set_index("series")
    for series, prefix in (("load", ""), ("solar", "reverse_")):
        ((_, row),) = rows.dropna(subset=f"{prefix}excess").iterrows()
        assert (row.name, row["target_time"]) == (series, alerts[series]["target_time"])
        for name in ("capacity", "probability", "excess"):
            assert row[prefix + name] == pytest.approx(alerts[series][name])
    assert len(alerts) == 2 and rows.loc["load", "reverse_probability"].isna().all()


def test_the_settings_name_the_table_for_every_group_and_it_is_not_overwritten(desk):
    config = f"capacities = '{desk.limits}'\n[groups.pv]\nseries = ['solar']\nhorizon = 6\n"
    found = {each["series"]: each for each in desk.forecast(config, "--model", "fallback")}
    assert found["load"]["exceedance"]["capacity"] == 119
    assert found["solar"]["reverse_exceedance"]["capacity"] == -45
    with pytest.raises(RuntimeError):
        desk.run("forecast", config, "--model", "fallback", "--out", desk.limits)
    assert desk.limits.read_text() == LIMITS


def test_pipe_takes_the_flag(desk, monkeypatch):
    given = []
    monkeypatch.setattr("foreband.stream.stdio.run_pipe", lambda *said: given.append(said[0]) or 0)
    monkeypatch.setattr("sys.argv", ["foreband", "pipe", "--capacities", str(desk.limits)])
    with pytest.raises(SystemExit):
        main()
    assert given[0].capacities == desk.limits


def test_without_a_gate_it_is_the_horizon_and_no_overload_is_said_so(capsys, caplog):
    limits = pd.DataFrame({"series": ["load", "lod", "idle"], "capacity": [119, 1, 2]})
    result = foreband.forecast(feeders(), target="load", horizon=3, capacities=limits, **OPTIONS)
    print_forecast(result)
    assert "No overload within the horizon of 3 steps has a chance" in capsys.readouterr().out
    assert result.overloads.empty and "excess" in result.overloads
    assert "not in the data: 'lod'. " in caplog.text
    assert foreband.forecast(feeders(), horizon=3, **OPTIONS).congestion == ""


def test_a_sum_has_its_own_limit_in_its_season_and_not_the_capacity_of_its_children(tmp_path):
    (tree := tmp_path / "tree.csv").write_text("both,load\nboth,idle\ntop,both\ntop,solar\n")
    limits = {"both": [{"capacity": 999}, {"capacity": 160, "from": "10-26", "to": "03-31"}]}
    options = OPTIONS | {"hierarchy": tree, "capacities": limits, "capacity": 140, "horizon": 48}
    result = foreband.forecast(feeders(), **options)
    ((_, found),) = result.overloads.iterrows()
    assert (found["series"], found["target_time"]) == ("both", pd.Timestamp("2025-10-26T18:00Z"))
    row = result.forecasts.dropna(subset="excess").iloc[0]
    assert found["capacity"] == 160 < row["q0.5"] < 160 + found["excess"] < row["q0.975"]
    limits = result.forecasts.groupby("series")["capacity"].max()
    assert np.isnan(limits["top"]) and limits["load"] == 140


@pytest.mark.parametrize("last", ["00:00", "14:00", "22:00"])
def test_the_last_gate_of_the_day_gives_tomorrow_whenever_the_file_ends(last):
    result = foreband.forecast(feeders(f"2025-10-20 {last}"), model="fallback", gate="23:59")
    times = result.forecasts.query("series == 'load'")["target_time"]
    assert list(times) == list(pd.date_range("2025-10-21", periods=24, freq="h", tz="UTC"))
    assert result.notes == []


def test_the_page_has_the_unit_the_peak_the_limits_and_a_whole_hover(desk):
    chromium = program("chromium", "google-chrome", package="chromium")
    desk.frame = (desk.frame[["load"]] * 400).rename(columns={"load": "<b>load"})
    desk.limits.write_text("series,capacity,reverse\n<b>load,44000,100\n")
    page, unit = desk.folder / "page.html", "<i>%{x}MW"
    flags = "--gate", "23:59", "--timezone", "Europe/London", "--capacities", desk.limits
    flags += "--unit", unit, "--report", page
    peak = max(desk.forecast("", "--model", "fallback", *flags)[0]["median"])
    hover = """<script>setTimeout(() => {
        const plot = document.querySelector('.js-plotly-plot');
        Plotly.Fx.hover(plot, {xval: Date.UTC(2025, 9, 26, 18)}, 'xy')}, 1000)</script>"""
    page.write_text(page.read_text().replace("</body></html>", hover + "</body></html>"))
    command = [
        chromium, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
        "--disable-sync", "--disable-background-networking", "--disable-component-update",
        f"--user-data-dir={desk.folder / 'profile'}", "--virtual-time-budget=2500", "--dump-dom",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0), page.as_uri(),
    ]  # fmt: skip
    built = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    built = re.sub(r"<script.*?</script>", "", built, flags=re.DOTALL)
    drawn = re.findall(r"<text[^>]*>(.*?)</text>", re.sub(r' data-unformatted="[^"]*"', "", built))
    drawn, unit = "\n".join(map(html.unescape, drawn)), re.escape(unit)

    assert re.search(rf"^{peak:.0f} {unit} at 2025-10-26 18:00$", drawn, re.MULTILINE)
    assert re.search(rf"^{unit}$", drawn, re.MULTILINE) and "Sun 2025-10-26 18:00" in drawn
    assert re.search(rf"median : {peak:,.6g} {unit}", drawn)
    assert len(re.findall(rf"\d\d% : \d\d,[\d.]+ to \d\d,[\d.]+ {unit}", drawn)) == 4
    assert re.search(rf"limit : 44,000 {unit}", drawn) and "reverse limit : -100" in drawn
    assert not re.search(r"\dk\b", drawn)
    assert "1 likely overload on 2025-10-26" in built and "<th>&lt;b&gt;load</th>" in built
    rows = re.findall(r"<th>2025-10-26 (0[01].*?)</th>", built)
    assert rows == ["00:00", "01:00 BST", "01:00 GMT"]
