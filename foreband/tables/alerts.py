"""Read alerts that were saved as JSON lines, by `tail` or from the stderr of `pipe`."""

import re
from collections import Counter
from collections.abc import Sequence

import msgspec
import pandas as pd

from foreband.schemas.errors import DataError
from foreband.schemas.messages import Alert
from foreband.schemas.unicode import unicode_encoding
from foreband.tables.base.cells import listing

_START = '{"schema_version"'
_DECODER = msgspec.json.Decoder(Alert)


def json_lines(content: bytes) -> str | None:
    """Return a file's text if a line near its start opens a JSON object, and else None.

    UTF-16 is read too, since Windows' shell saves redirected output that way.
    """
    if content.startswith((b"PAR1", b"PK\x03\x04")):
        return None
    # A file may be cut within a character.
    text = content.decode(unicode_encoding(content), "replace")
    return text if re.search(r'(?m)^\s*\{\s*"\w+"\s*:', text[:65536]) else None


def read_alerts(text: str, remarks: list[str]) -> pd.DataFrame:
    """Parse JSON lines into a frame with a row for each distinct alert, indexed by line number.

    The columns are `time` (UTC), `series`, `group`, `kind` and `cause`, such as "drift shape". A
    sentence on any lines that were left out is appended to `remarks`. Raises DataError if there is
    no alert.
    """
    alerts: dict[str, tuple[int, Alert]] = {}
    left_out: Counter[str] = Counter()
    damaged, cause = [], ""
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        # Appending to a truncated file puts a whole message on the same line as the fragment.
        fragment, start, rest = line.strip().rpartition(_START)
        if fragment.startswith("{"):
            damaged.append(number)
        if not (message := start + rest):
            continue
        try:
            alert = _DECODER.decode(message)
        except msgspec.DecodeError as error:
            if message.startswith("{") and not _is_other_message(message):
                damaged.append(number)
                cause = cause or f" (line {number}: {error})"
            else:
                left_out["lines that are no alerts"] += 1
            continue
        if alerts.setdefault(alert.id, (number, alert))[0] != number:
            left_out["repeated alerts"] += 1
    if not alerts:
        raise DataError(
            f"the file holds no alerts{cause}; save lines with foreband tail --topic alerts"
        )
    omissions = [f"{what} ({count})" for what, count in left_out.items()]
    omissions += [f"what is cut or damaged on line {listing(damaged, 5)}"] * bool(damaged)
    if omissions:
        remarks.append(f"Left out: {'; '.join(omissions)}.")
    rows = [
        (a.time, a.series, a.group, a.kind, f"{a.kind} {a.evidence.get('signal', '')}".strip())
        for _, a in alerts.values()
    ]
    lines = pd.Index([number for number, _ in alerts.values()], name="line")
    frame = pd.DataFrame(rows, lines, ["time", "series", "group", "kind", "cause"])
    return frame.assign(time=pd.to_datetime(frame["time"], utc=True))


def _is_other_message(line: str) -> bool:
    """Return whether a line is valid JSON of another kind, such as a forecast or a log entry."""
    try:
        return "evidence" not in msgspec.json.decode(line)
    except msgspec.DecodeError:
        return False


def of_kinds(alerts: pd.DataFrame, kinds: Sequence[str], remarks: list[str]) -> pd.DataFrame:
    """Return the alerts of the given `kinds`, among which "all" means every kind.

    With no kinds it returns the drift alerts, or all alerts if there are none of those. A sentence
    with the counts is appended to `remarks`. Raises DataError for a kind that is absent.
    """
    counts = alerts["kind"].value_counts()
    held = ", ".join(f"{count} {kind}" for kind, count in counts.items())
    if absent := [kind for kind in kinds if kind not in (*counts.index, "all")]:
        raise DataError(f"--kind {absent[0]!r}: the file has no such alerts; it holds {held}")
    chosen = kinds or ["drift" if "drift" in counts else "all"]
    if "all" in chosen or set(chosen) == set(counts.index):
        remarks.append(f"Alerts: {held}.")
        return alerts
    remarks.append(f"Alerts: {held}. Only {' and '.join(chosen)} alerts are used; see --kind.")
    return alerts[alerts["kind"].isin(chosen)]
