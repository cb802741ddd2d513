"""Telling the encodings of Unicode apart. Windows' shell and Notepad write UTF-16."""

import codecs
import re

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
TELLING_BYTES = 4


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte order mark names. Decoding with it drops the mark."""
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)


def unicode_encoding(start: bytes) -> str:
    """The encoding of JSON or TOML, which start with ASCII, from the first `TELLING_BYTES`.

    >>> [unicode_encoding("{ }".encode(name)) for name in ("utf-8", "utf-16", "utf-16-be")]
    ['utf-8', 'utf-16', 'utf-16-be']
    """
    if marked := marked_encoding(start):
        return marked
    if re.match(rb"(?:[^\0]\0){2}", start):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", start) else "utf-8"
