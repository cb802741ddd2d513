"""Find the time zone that a table's titles and footers state."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from foreband.schemas.errors import DataError
from foreband.tables.base.cells import WARNING, Notes, words
from foreband.tables.formats.sheets import Texts
from foreband.tables.time.zones import fixed_zone, is_place, zone_of_abbreviation

BOOKKEEPING = r"publish|creat|chang|updat|modif|issue|export|retriev|revis|\brun\b|\bas of\b"
"""A word that marks a time as the file's own, such as "created", and not a reading's."""
ZONE_LABEL = re.compile(
    r"time ?zone|\btz\b|\b(?:utc|gmt|time) offset|zeitzone|fuseau|(?:zona|huso|fuso) h?ora|tijdzone"
    r"|tids[sz]one?|aikavyohyke|strefa czas|часов\w+ пояс|时区|時區|"
    + "|".join(map(words, ("시간대", "タイムゾーン")))
)
_MENTION = re.compile(
    r"(?<![\w/])(?:(?P<place>(?:[A-Z][a-z]+|US)(?:/[A-Z][\w+-]+){1,2})"
    r"|(?P<fixed>(?:UTC|GMT)(?: ?[-+] ?\d\d?(?:[:.]?\d\d?)?)?)"
    r"|(?P<short>CES?T|MES?Z|EES?T|[ECMP][SDP]T|A[ECW][SD]T|NZ[SD]T|[BIJK]ST)"
    r"|(?P<long>(?:[A-Z]\w+ )(?i:standard|daylight|summer|prevailing) (?i:time)"
    r"|(?i:eastern|central|mountain|pacific|european) (?i:time)))(?![A-Za-z])"
)
_AFTER_CLOCK = re.compile(r"\d:\d\d(?:[.,]\d+)? ?(?:[AP]M)?[ (]*$")
_PLACE_OF_STATION = r"\b(?:lo[ck]al\w*|station|site|not)\b"


@dataclass(frozen=True)
class StatedZone:
    """A time zone as a line of the file states it, in the words `text`."""

    line: int
    text: str
    zone: tzinfo | None
    """The zone, or None if the text is ambiguous, as "Eastern Time" is."""
    is_labelled: bool
    """True if the line calls it the time zone, and does not just mention it."""

    def applied(self, given: str, notes: Notes) -> tzinfo:
        """Return the zone for times written without one, given the user's `--timezone`.

        A stated fixed offset always holds. A stated place, such as Europe/Paris, yields to a
        `given` zone other than UTC. A disagreement is a warning in `notes`. Raises DataError if a
        labelled zone is ambiguous and `given` is the default, UTC.
        """
        source = f"line {self.line} says {self.text!r}"
        if self.zone is None:
            if given == "UTC" and self.is_labelled:
                raise DataError(
                    f"{source}, which does not settle the time zone; give --timezone, such as "
                    "America/New_York, or Etc/GMT+5 for UTC-5 all year"
                )
            if not self.is_labelled and self.text != given:
                remedy = "give --timezone if that is wrong" if given == "UTC" else "check that"
                notes.append((WARNING, f"{source}, and times are read in {given}; {remedy}"))
            return ZoneInfo(given)
        is_overruled = given != "UTC" and isinstance(self.zone, ZoneInfo)
        zone = ZoneInfo(given) if is_overruled else self.zone
        if given not in ("UTC", "Etc/UTC", str(self.zone)) and (
            is_place(self.text) or not is_overruled
        ):
            effect = f"{given}, as --timezone asks" if is_overruled else f"{zone}, not in {given}"
            notes.append((WARNING, f"{source}; times are read in {effect}"))
        elif not is_overruled:
            notes.append(("zone from", f"line {self.line}"))
        return zone


def stated_zone(lines: Texts) -> StatedZone | None:
    """Return the zone that titles and footers state, given their cells by line number.

    A label such as "Time zone:" outranks a mention in a sentence. Conflicting statements give a
    `StatedZone` whose zone is None.
    """
    lines = {line: [cell.replace("\u2212", "-") for cell in row] for line, row in lines.items()}
    labelled = list(_labelled(lines))
    general = [each for each in labelled if not re.search(_PLACE_OF_STATION, each[0])]
    # A program that writes an offset beside a place has applied the offset to every row.
    offsets = [each for each in general if "offset" in each[0] and "sec" in each[0]]
    found = [
        StatedZone(line, text, _zone(text, label), is_labelled=True)
        for label, line, text in offsets or general
    ] or list(_mentioned(lines))
    clear = [each for each in found if each.zone is not None]
    places = [each for each in clear if is_place(each.text)]
    if places and all(str(each.zone) != "UTC" for each in clear):
        clear = places  # an offset or abbreviation beside a place only describes it
    if len({str(each.zone) for each in clear}) > 1:
        text = " and ".join(dict.fromkeys(each.text for each in clear))
        return StatedZone(clear[0].line, text, None, clear[0].is_labelled)
    return next(iter(clear or found), None)


def _labelled(lines: Texts) -> Iterator[tuple[str, int, str]]:
    """Yield each zone label with the line and text of its value: after, beside or below it."""
    for line, row in lines.items():
        for at, cell in enumerate(row):
            match = re.fullmatch(r"([^:=]*)(?:[:=] ?(.*))?", cell)
            label = words(match[1]) if match else ""
            if not (match and ZONE_LABEL.search(label)) or len(label.split()) > 5:
                continue
            beside = match[2] or "".join(row[at + 1 : at + 2])
            is_pair = match[2] is not None or sum(map(bool, row)) == 2
            if beside and (is_pair or _MENTION.search(beside)):
                yield label, line, beside
                continue
            for below, values in lines.items():
                if below > line and len(values) == len(row) > 1 and values[at]:
                    yield label, below, values[at]


def _zone(text: str, label: str) -> tzinfo | None:
    """Return the zone that a label's value means, or None if it is ambiguous."""
    if re.fullmatch(r"[-+]?\d+(?:\.\d+)?", text) and not re.fullmatch(r"[-+]\d{4}", text):
        seconds = float(text) * (1 if "sec" in label else 60 if "min" in label else 3600)
        is_offset = abs(seconds) <= 14 * 3600 and seconds % 900 == 0
        return timezone(timedelta(seconds=seconds)) if is_offset else None
    if (zone := fixed_zone(text.upper())) is not None:
        return zone
    found = [
        zone for match in _MENTION.finditer(text) if (zone := _zone_of_mention(match)) is not None
    ]
    places = [zone for zone in found if isinstance(zone, ZoneInfo)]
    # "(UTC+01:00) Amsterdam, Berlin" is Windows' name for a zone with daylight saving.
    if not places and re.search(r"\) ?\w|(?i:dst|daylight|summer|local)", text):
        return None
    return next(iter(places or found), None) if len(set(places or found)) == 1 else None


def _zone_of_mention(match: re.Match[str]) -> tzinfo | None:
    """Return the zone that a match of `_MENTION` means, or None if it is ambiguous."""
    if (zone := fixed_zone(match[0])) is not None:
        return zone
    if match["place"]:
        return ZoneInfo(match[0]) if is_place(match[0]) else None
    return zone_of_abbreviation(words(match[0])) if match["short"] else None


def _mentioned(lines: Texts) -> Iterator[StatedZone]:
    """Yield the zones named in sentences, such as "All times are UTC".

    A zone after a line's only clock time belongs to that time, such as the export's, and is
    skipped.
    """
    for line, row in lines.items():
        text = " ".join(filter(None, row))
        for match in _MENTION.finditer(text):
            before = text[: match.start()]
            if _AFTER_CLOCK.search(before) and len(re.findall(r"\d:\d\d\S*", before)) == 1:
                continue
            if match["place"] and not is_place(match[0]):
                continue
            line_words = words(text)
            if match["place"] and len(_MENTION.findall(text)) == 1:
                line_words = re.sub(r"\blo[ck]al\w*", "", line_words)  # it says which local time
            is_ambiguous = re.search(f"{_PLACE_OF_STATION}|{BOOKKEEPING}", line_words)
            is_ambiguous = is_ambiguous or re.match(r"[-+].*\) ?\w", text[match.start() + 3 :])
            yield StatedZone(
                line, match[0], None if is_ambiguous else _zone_of_mention(match), False
            )
