"""Tell UTF-8, UTF-16 and UTF-32 apart, since Windows' shell and Notepad may write UTF-16."""

import codecs
import re

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
DETECTION_BYTES = 4
"""The number of leading bytes that `unicode_encoding` needs."""


def marked_encoding(start: bytes) -> str | None:
    """Return the codec that a leading byte order mark names, if any. That codec drops the mark."""
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)


def unicode_encoding(start: bytes) -> str:
    """Return the codec of JSON or TOML text, from its first `DETECTION_BYTES` bytes.

    Such text starts with ASCII, so zero bytes reveal UTF-16 even without a byte order mark.

    >>> [unicode_encoding("{ }".encode(name)) for name in ("utf-8", "utf-16", "utf-16-be")]
    ['utf-8', 'utf-16', 'utf-16-be']
    """
    if marked := marked_encoding(start):
        return marked
    if re.match(rb"(?:[^\0]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", start) else "utf-8"
