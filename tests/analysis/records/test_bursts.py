import itertools

import numpy as np
import pandas as pd
import pytest

from foreband.analysis import bursts
from foreband.analysis.records.kleinberg import viterbi_path
from foreband.schemas.errors import DataError, SettingsError

pytestmark = pytest.mark.filterwarnings("error")


def papers(hits, totals=None):
    """So many of each year's papers are tagged `topic`."""
    totals = totals or [50] * len(hits)
    rows = [
        (1990 + year, "load; topic" if n < hit else "load")
        for year, (hit, total) in enumerate(zip(hits, totals, strict=True))
        for n in range(total)
    ]
    return pd.DataFrame(rows, columns=["time", "series"])


def test_a_constant_share_is_no_burst_though_the_volume_surges():
    study = bursts(papers([5] * 15 + [25] * 5, [50] * 15 + [250] * 5))
    assert study["bursts"].empty
    assert study["surges"]["end"].to_dict() == {"2005": "2009"}


def test_a_planted_stretch_is_one_burst_with_the_strength_of_the_formula():
    study = bursts(papers([2] * 8 + [15] * 5 + [2] * 7))
    ((tag, burst),) = study["bursts"].iterrows()
    p = 105 / 1000
    strength = 5 * (15 * np.log(2) + 35 * np.log((1 - 2 * p) / (1 - p)))
    assert (tag, burst["start"], burst["end"]) == ("topic", "1998", "2002")
    assert burst["strength"] == pytest.approx(strength) and strength > 0
    assert study.rows.query("in_burst")["period"].tolist() == [str(y) for y in range(1998, 2003)]
    assert study["surges"].empty and study["tags"].loc["topic", "h_index"] == 5


def test_viterbi_finds_the_cheapest_of_all_paths():
    gains = np.random.default_rng(0).normal(0, 2, (40, 8))
    paths = np.array(list(itertools.product([0, 1], repeat=8)))
    costs = 1.5 * (np.diff(paths, prepend=0) == 1).sum(axis=1) - gains @ paths.T
    np.testing.assert_array_equal(viterbi_path(gains, 1.5), paths[costs.argmin(axis=1)])


def test_a_fleet_that_alerts_at_once_is_a_surge_and_a_peak_and_no_feeders_burst():
    random, feeders = np.random.default_rng(0), [f"f{n}" for n in range(40)]
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.uniform(0, 700, 200), "D")
    quiet = pd.DataFrame({"time": times, "series": random.choice(feeders, 200)})
    storm = pd.DataFrame({"time": pd.Timestamp("2024-06-05"), "series": feeders})
    assert bursts(quiet)["surges"].empty and bursts(quiet)["peaks"]["p"].min() > 0.05
    study = bursts(pd.concat([quiet, storm]))
    assert study["bursts"].empty and study["surges"]["tags"].tolist() == [40]
    assert study["peaks"].query("p < 0.05").index.tolist() == ["2024-06-03"]


def test_periods_follow_the_local_clock():
    times = pd.to_datetime(["2026-03-01T23:30Z", "2026-03-05T12:00Z"]).tz_convert("Europe/Paris")
    rows = bursts(pd.DataFrame({"series": "a"}, times.rename("time")), period="1d").rows
    assert rows["period"].tolist() == ["2026-03-02", "2026-03-05"]


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (papers([]), {}, "no records"),
        (papers([1, 1]), {}, "span 2 periods"),
        (papers([1] * 9), {"period": "1h"}, "--period"),
        (papers([1] * 9), {"period": "soon"}, "no length"),
        (papers([1] * 9), {"ratio": 1}, "--ratio"),
        (papers([1] * 9), {"tags": "words"}, "no such column"),
        (papers([1] * 9).assign(series=None), {}, "no record has both"),
        (papers([1] * 9).assign(time="once"), {}, "not a date"),
    ],
)
def test_bad_input_names_its_cause(records, options, message):
    with pytest.raises((DataError, SettingsError), match=message):
        bursts(records, **options)
