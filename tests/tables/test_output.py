import pandas as pd

from foreband.tables.output import write_frame


def test_a_csv_has_times_in_utc_and_no_formula(tmp_path):
    midnight = pd.Timestamp("2026-01-01", tz="Europe/Paris")
    frame = pd.DataFrame([[midnight, "=1+1", -2.5, None]], columns=["time", "@tag", "x", "x"])
    write_frame(frame, tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines == ["time,'@tag,x,x", "2025-12-31T23:00:00Z,'=1+1,-2.5,"]
