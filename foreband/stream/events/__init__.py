"""Applies operators' events to the series of one shard. docs/events.md says what each kind does.

Like the core, this has no I/O and no clock. Start reading at `effects`.
"""
