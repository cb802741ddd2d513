"""Read a user's file, folder or DataFrame into readings and covariates, for every command.

`read_table` and `from_frame` are the way in. A table passes through these stages:

1. `formats` turns bytes into rows of cells.
2. `layout` finds the header and the data among those rows.
3. `time` finds and parses the time of each row, and infers the step.
4. `numbers` parses the values.
5. `assembly` merges duplicates, and builds the `Table`.

A table of covariates beside the readings passes through the same stages, and is then joined to it.

An ambiguity raises `DataError` with the flag that would settle it, or gives a warning. What was
inferred is listed in `Table.notes`. docs/files.md says which files are accepted.
"""

from foreband.tables.base.covariate_sources import CovariateSource
from foreband.tables.base.options import ReadOptions
from foreband.tables.reader import from_frame, parse_time, read_table
from foreband.tables.table import Table, write_tidy

__all__ = [
    "CovariateSource",
    "ReadOptions",
    "Table",
    "from_frame",
    "parse_time",
    "read_table",
    "write_tidy",
]
