"""The command `foreband inspect`, which shows how a file is read."""

import logging
from pathlib import Path
from typing import Annotated

from foreband.cli.flags import FileFlags, GridFlags, flag
from foreband.cli.printing import printable


def inspect(
    file: FileFlags,
    grid: GridFlags,
    out: Annotated[Path | None, flag("Write the table tidy, as CSV.", "FILE")] = None,
) -> None:
    """Say how a file is read.

    \b
    foreband inspect export.csv --timezone Europe/Berlin --out tidy.csv
    """
    from foreband.tables import write_tidy

    logging.getLogger("foreband.tables").setLevel(logging.ERROR)  # its warnings are printed below
    table = file.read(grid.settings())
    width = max(len(label) for label, _ in table.notes)
    for label, text in table.notes:
        print(printable(f"{label:<{width}}  {text}"))
    if out:
        write_tidy(table, out)
