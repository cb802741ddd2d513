import pandas as pd
import pytest

from foreband.tables.output import write_frame, write_frames


def test_a_csv_has_times_in_utc_and_no_formula(tmp_path):
    midnight = pd.Timestamp("2026-01-01", tz="Europe/Paris")
    frame = pd.DataFrame([[midnight, "=1+1", -2.5, None]], columns=["time", "@tag", "x", "x"])
    write_frame(frame, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["time,'@tag,x,x", "2025-12-31T23:00:00Z,'=1+1,-2.5,"]


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.csv.zip", "out.parquet"])
def test_parts_give_the_file_that_the_whole_does(name, tmp_path):
    times = pd.to_datetime(["2026-01-01", None, "2026-01-01", "2026-01-02"], utc=True)
    frame = pd.DataFrame({"series": list("ab=b"), "time": times, "value": [1, 2.5, None, 4]})
    whole, parts = tmp_path / f"whole-{name}", tmp_path / name
    write_frame(frame, whole)
    write_frames((frame[:1], frame[1:3], frame[3:]), parts)
    read = pd.read_csv if ".csv" in name else pd.read_parquet
    pd.testing.assert_frame_equal(read(parts), read(whole))
    assert read(parts)["time"].isna().tolist() == [False, True, False, False]
