"""Stores and restores a shard's state, in a compacted topic or in the state file of `pipe`.

Start at `log`. docs/state.md describes the stored formats.
"""
