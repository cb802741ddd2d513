"""What each series is expected to do after the end of a table: `foreband forecast`."""
