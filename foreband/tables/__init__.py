"""The table reader that serves every command. docs/files.md says what it takes."""

from foreband.tables.base.options import ReadOptions
from foreband.tables.reader import from_frame, parse_time, read_table
from foreband.tables.table import Table, write_tidy

__all__ = ["ReadOptions", "Table", "from_frame", "parse_time", "read_table", "write_tidy"]
