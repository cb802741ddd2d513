"""Stored state: snapshots of series, the journal between them, and the state file of `pipe`."""
