"""Text for a terminal."""

import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = 100


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def print_table(table: "pd.DataFrame") -> None:
    from foreband.tables.output.display import readable

    def spelt(cell: object) -> object:
        return printable(cell) if isinstance(cell, str) else cell

    if not len(table):
        print("(none)")
        return
    safe = readable(table).map(spelt).rename(index=spelt, columns=spelt)
    # Some headings are two words, so two spaces divide them.
    text = safe.to_string(col_space=[len(str(name)) + 1 for name in safe.columns])
    print("\n".join(line.rstrip() for line in text.splitlines()))


def wrapped(text: str) -> str:
    return textwrap.fill(printable(text), _COLUMNS, break_on_hyphens=False)


@contextmanager
def progress_bar(task: str) -> Iterator[Callable[[float], None]]:
    """A bar on stderr, and the function that moves it on by a share of the whole."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:
        bar = progress.add_task(escape(task), total=1)
        yield lambda share: progress.advance(bar, share)
        progress.update(bar, completed=1)
