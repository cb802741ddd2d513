"""docs/methods.md against the recipes' own files."""

from pathlib import Path

from benchmarks.methods import TASKS, papers
from foreband.training.recipes.spec import builtin_names

PAGE = (Path(__file__).parents[3] / "docs" / "methods.md").read_text("utf-8")


def recipe_rows(heading):
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n#")[0]
    return [row for row in section.splitlines() if row.startswith("| `")]


def test_the_table_of_papers_is_current():
    assert recipe_rows("Papers") == list(papers()), "see python -m benchmarks.methods --papers"


def test_every_recipe_has_a_task_and_its_figures():
    pairs = {(name, task) for task, (_, names) in TASKS.items() for name in names.split()}
    assert {name for name, _ in pairs} == set(builtin_names()) - {"default"}
    cells = [row.split("|")[1:3] for row in recipe_rows("Results")]
    assert {(name.strip(" `"), task.strip()) for name, task in cells} == pairs
