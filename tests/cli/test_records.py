"""`analyze bursts` and `analyze cooccurrence`, on the files that they take."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import msgspec
import pandas as pd
import pytest
from typer.testing import CliRunner

from foreband.cli.main import app
from foreband.schemas.errors import ForebandError
from foreband.schemas.messages import Alert

PAPERS = pd.DataFrame(
    {
        "Year": [*range(1985, 2021), None],
        "Author Keywords": ["wind; Énergie", "price; market, spot", "load; weather"] * 12 + ["x"],
        "Cited by": 3,
    }
).astype({"Year": "Int64"})


def run(command, path, *flags):
    arguments = ["analyze", command, str(path), "--json", *map(str, flags)]
    return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)


def alert(series, day, kind="drift"):
    time = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=day)
    said = {"id": f"{series}{day}{kind}", "series": series, "group": "default", "time": time}
    return msgspec.json.encode(Alert(**said, kind=kind, evidence={"signal": "shape"})).decode()


def alerts():
    """Three pairs of feeders take turns, and each pair's second alert comes in the next week."""
    return [alert(f"{'abc'[n % 3]};{k}", 21 * n + 5 + 3 * k) for n in range(30) for k in (0, 1)]


@pytest.mark.parametrize("saved", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_saved_alerts_need_no_flags(tmp_path, saved):
    lines, path = alerts(), tmp_path / "alerts.jsonl"
    others = ["a warning", '{"schema_version":1,"topic":"stdin"}', alert("a;0", 1, "spike")]
    damaged = [lines[1][:40] + lines[0], *lines[1:], *lines[:5], lines[2][:70]]
    path.write_bytes(saved("\r\n".join(others + damaged)))
    found = run("cooccurrence", path, "--report", tmp_path / "report.html")
    assert [row["members"] for row in found["clusters"]] == ["a;0, a;1", "b;0, b;1", "c;0, c;1"]
    for part in ("no alerts (2)", "repeated alerts (5)", "line 4, 69", "60 records", "within 7d"):
        assert part in found["summary"]
    assert (
        "61 records"
        in run("bursts", path, "--kind", "all", "--report", tmp_path / "r.html")["summary"]
    )


def test_every_format_of_a_table_reads_alike(tmp_path):
    PAPERS.to_csv(tmp_path / "commas.csv", index=False)
    (tmp_path / "titled.csv").write_bytes(
        f"Export\n\n{PAPERS.to_csv(sep=';', index=False)}".encode("cp1252")
    )
    PAPERS.to_excel(tmp_path / "book.xlsx", index=False)
    lists = PAPERS.assign(**{"Author Keywords": PAPERS["Author Keywords"].str.split("; ")})
    lists.to_parquet(tmp_path / "lists.parquet")
    first, *rest = (run("cooccurrence", p, "--citations", "cited by") for p in tmp_path.iterdir())
    assert "1985 to 2020, and 1 more" in first["summary"] and len(first["clusters"]) == 3
    for other in rest:
        assert all(other[name] == first[name] for name in ("summary", "clusters", "impact"))


def test_a_table_needs_no_figures(tmp_path):
    path = tmp_path / "faults.csv"
    path.write_text(
        "when,parts\n5 Jan 2024,fan|pump\n6 Jan 2024,fan\n9 Jan 2024,n/a\n9 Jan 2024,fan"
    )
    found = run("bursts", path, "--tags", "parts", "--separator", "|", "--missing", "n/a")
    assert {row["tag"]: row["records"] for row in found["tags"]} == {"fan": 3, "pump": 1}


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "is empty"),
        ('{"series": "a", "value": 1}', [], "no alerts"),
        (alert("a", 0), ["--kind", "stuck"], "holds 1 drift"),
        ("year,words\n2020,a", [], "--tags; there are 'year', 'words'"),
        ("year,tags\n2020,a", ["--kind", "drift"], "is a table"),
        ("year,tags\n2020,a\n2021,a\nsoon,b", [], "line 4, column 'year'"),
        ("year,tags\n2020,a,b", [], "line 2 has 3 cells"),
        ("size,tags\n3,a", [], "--time"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, text, flags, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ForebandError, match=message):
        run("bursts", tmp_path / "file", *flags)
