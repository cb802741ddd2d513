"""Telling apart the Telegraf and Influx sources that share a Kafka key."""

import hashlib
import logging
from collections.abc import Callable, Sequence

from foreband.schemas.decoding.points import has_tag
from foreband.schemas.messages import Reading
from foreband.schemas.settings import Limits

_DIGEST_LENGTH = 16
_MOST_WARNED = 10_000

log = logging.getLogger(__name__)


class Sources:
    """The record of which source owns each Kafka key on one partition.

    A source is a measurement with its tags. The owner's readings take the key as the name of their
    series. Another source either takes the key over or becomes a series of its own, by the rule in
    docs/input.md. `owners` maps each key to its owner's identity, in the form of a valid series
    name, and is the only state that must be stored.
    """

    def __init__(self, limits: Limits | None = None) -> None:
        self.owners: dict[str, str] = {}
        self._name_length = (limits or Limits()).name_length
        self._warned: set[str] = set()

    def name(self, readings: Sequence[Reading], newest: Callable[[str], int | None]) -> set[str]:
        """Rename the readings of separate sources in place, and return the keys with a new owner.

        `newest(series)` gives the time of the newest reading that a series had before this batch,
        in milliseconds since 1970, or None if there is no such series.
        """
        changed: set[str] = set()
        if all(reading.source is None for reading in readings):
            return changed
        times: dict[str, int | None] = {}

        def newest_so_far(series: str) -> int | None:
            if series not in times:
                times[series] = newest(series)
            return times[series]

        for reading in readings:
            if reading.source is not None:
                key = reading.series
                own_name = self._own_name(reading.source, key)
                if self.owners.get(key) != own_name:
                    if self._is_separate(reading, own_name, newest_so_far):
                        reading.series = own_name
                    else:
                        self.owners[key] = own_name
                        changed.add(key)
            before = newest_so_far(reading.series)
            if before is None or reading.time > before:
                times[reading.series] = reading.time
        return changed

    def _is_separate(
        self, reading: Reading, own_name: str, newest: Callable[[str], int | None]
    ) -> bool:
        """Return whether a source that does not own its key becomes a series, or else the owner."""
        key = reading.series
        if key not in self.owners:
            return False
        # Even once the owner's series has expired: taking its name would mean starting cold.
        if newest(own_name) is not None:
            return True
        if (latest := newest(key)) is None:
            return False
        if reading.time > latest and not has_tag(reading.source or "", "host", key):
            return False
        self._warn(key, own_name)
        return True

    def _warn(self, key: str, series: str) -> None:
        # If the core refuses its readings, the series never exists and is separated again.
        if series not in self._warned:
            if len(self._warned) >= _MOST_WARNED:
                self._warned.clear()
            self._warned.add(series)
            log.warning(
                "sources share a key, so one is named by its tags; see input.series_tag",
                extra={"key": key, "owner": self.owners[key], "series": series},
            )

    def _own_name(self, identity: str, key: str) -> str:
        """Return the name of a source's own series, which is normally its identity.

        An identity that is not a valid name, or that equals the key, is cut to fit and gets a
        digest.
        """
        if 0 < len(identity) <= self._name_length and identity.isprintable() and identity != key:
            return identity
        digest = hashlib.sha256(identity.encode(errors="surrogatepass")).hexdigest()
        start = identity[: max(self._name_length - _DIGEST_LENGTH - 1, 0)]
        printable = "".join(each if each.isprintable() else "?" for each in start)
        return f"{printable}#{digest[:_DIGEST_LENGTH]}"[-self._name_length :]
