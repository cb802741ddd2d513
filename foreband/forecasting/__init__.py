"""The `forecast` command's work: forecast each series beyond the end of a table."""
