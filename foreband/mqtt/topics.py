"""Turn a series' name into a level of an MQTT topic, and a topic into a series' name."""

import re
from urllib.parse import quote, unquote

from foreband.schemas.mqtt_settings import OUTPUTS, PLACEHOLDER

STATUS = "status"
_ESCAPED = re.compile("%(?:2F|2B|23|24|25)", re.IGNORECASE)


def as_level(name: str) -> str:
    """Return a name as one level of a topic, with percent-encoding for what MQTT would interpret.

    Characters that cannot be printed are encoded too, since a broker hangs up on some of them.

    >>> as_level("$north/7 + Zürich#2")
    '%24north%2F7 %2B Zürich%232'
    """
    return "".join(quote(c, safe="") if c in "/+#$%" or not c.isprintable() else c for c in name)


def match(pattern: str, topic: str) -> dict[str, str] | None:
    """Return the text of each `{name}` in a pattern, or None if the topic does not match it.

    >>> match("+/{series}/#", "meters/north%2F7/power/l1")
    {'series': 'north/7'}
    """
    wanted, levels, named = pattern.split("/"), topic.split("/"), {}
    if wanted[-1] == "#":
        wanted.pop()
        del levels[len(wanted) :]
    if len(wanted) != len(levels):
        return None
    for part, level in zip(wanted, levels, strict=True):
        if name := PLACEHOLDER.fullmatch(part):
            named[name[1]] = _ESCAPED.sub(lambda found: unquote(found[0]), level)
        elif part not in ("+", level):
            return None
    return named


def is_output(root: str, topic: str) -> bool:
    """Return whether a topic is one of those that a bridge publishes under `root`."""
    kind = topic[len(root) + 1 :].partition("/")[0]
    return topic.startswith(f"{root}/") and kind in (STATUS, *OUTPUTS)
