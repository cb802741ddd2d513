"""docs/methods.md against the recipes' own files, the studies and the benchmark."""

import re
from pathlib import Path
from zlib import crc32

import numpy as np
import pytest

from benchmarks.methods import TASKS, Measured, Score, papers, recipe_row, task_row
from foreband.training.recipes.spec import builtin_names, read_spec
from tests.docs.shown import every_command

PAGE = (Path(__file__).parents[3] / "docs" / "methods.md").read_text("utf-8")


def part(heading):
    return PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def table(heading):
    """Each row's cells, by column."""
    lines = re.findall(r"^\| (.*) \|$", part(heading), re.M)
    columns, *rows = (each.split(" | ") for each in lines)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def sections(heading):
    """Each paper's text on one line, by the names in its heading."""
    found = (each.split("\n", 1) for each in part(heading).split("\n### ")[1:])
    return {tuple(re.findall("`(.+?)`", title)): " ".join(text.split()) for title, text in found}


def test_every_recipe_has_one_section():
    assert sorted(name for names in sections("Papers") for name in names) == sorted(papers())


@pytest.mark.parametrize("names", sections("Papers"), ids=lambda names: names[0])
def test_a_section_cites_its_paper_and_follows_the_recipes_files(names):
    # A section puts the files' texts in fewer words, so it records which texts it was written from.
    text, said = sections("Papers")[names], "\n".join(papers()[name] for name in names)
    mark = f"<!-- {crc32(said.encode()):08x} -->"
    assert read_spec(names[0])["citation"] in text
    assert mark in text, f"make the section agree with this, and then mark it {mark}:\n{said}"
    assert "**Result:**" in text


def test_every_study_has_its_paper():
    named = {name for names in sections("Papers that are studies") for name in names}
    named |= set(re.findall("`(.+?)`", sections("Papers")["caviar",]))
    studies = {words[1] for words, _ in every_command() if words[0] == "analyze"}
    assert studies and studies <= named


def test_every_recipe_has_a_task_and_its_figures():
    pairs = {(name, task) for task, (_, names) in TASKS.items() for name in names.split()}
    assert {name for name, _ in pairs} == set(builtin_names()) - {"default"}
    assert {(row["Recipe"].strip("`"), row["Task"]) for row in table("Results")} == pairs
    assert [row["Task"] for row in table("Tasks")] == list(TASKS)


def test_the_benchmark_prints_the_columns_of_the_page():
    def measured(loss):
        ours, naive = (Score(np.linspace(0, each, 50), 0.9, each) for each in (loss, 4.0))
        return Measured(ours, ours, {"persistence": naive}, 1.5, 0.001)

    row = recipe_row("qrnn", "copper", measured(1.0), measured(5.0), measured(2.0), 1).shown
    assert list(row) == list(table("Results")[0])
    ratios = [row[f"÷ {other}"] for other in ("naive", "default", "ablation")]
    assert ratios == [r"0.25\*", r"0.50\*", r"0.20\*"]
    assert task_row("copper", measured(2.0), 1).shown.keys() <= table("Tasks")[0].keys()
