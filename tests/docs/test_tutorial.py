"""The tutorial, followed from top to bottom in an empty folder."""

import json

import pandas as pd
import pytest

from tests.docs.desk import type_in
from tests.docs.shown import TUTORIAL, code_in, commands_in


def test_the_tutorial_leads_to_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_in("python")["tutorial-1"], {})
    printed = "".join(type_in(line, tmp_path) for line in commands_in(TUTORIAL.read_text()))

    # Digits depend on the processor, so a table is held to its headings and its rows' names.
    for name in ("tutorial-1", "tutorial-2"):
        headings, *rows = code_in("text")[name].splitlines()
        assert headings.split() in [line.split() for line in printed.splitlines()]
        assert all(row.strip().split("  ")[0] in printed for row in rows)
    assert all((tmp_path / name).stat().st_size for name in ("report.html", "next.html"))

    tomorrow = pd.read_csv("next.csv")
    streamed = [
        json.loads(line) for line in (tmp_path / "forecasts.jsonl").read_text().splitlines()
    ]
    assert (len(tomorrow), len(streamed)) == (24, 2016)
    assert (streamed[0]["status"], streamed[-1]["status"]) == ("warming_up", "ok")
    # ONNX Runtime rounds by the size of its batch.
    assert streamed[-1]["median"] == pytest.approx(tomorrow["q0.5"].tolist(), rel=1e-5)
