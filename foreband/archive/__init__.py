"""The archive: what was read and what was published, kept in SQLite or PostgreSQL.

`Archive` reads it. `follower` takes records from Kafka, and `writer` stores them.
"""

from foreband.archive.reader import Archive

__all__ = ["Archive"]
