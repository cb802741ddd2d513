"""Split a stream of bytes into records: its lines, and the elements of any JSON arrays."""

import codecs
import re

from foreband.schemas.decoding.reasons import MALFORMED
from foreband.schemas.errors import RecordError
from foreband.schemas.unicode import DETECTION_BYTES, unicode_encoding

# Only an array of objects counts, so that a stray line such as "[INFO] ready" swallows nothing.
_ARRAY = re.compile(rb"^(?:\xef\xbb\xbf)?[ \t]*\[(?=\s*+(?:[{\]]|(?P<undecided>\Z)))", re.MULTILINE)
_BETWEEN_ELEMENTS = re.compile(rb"[\s,]*")
_FLAT_OBJECT = re.compile(rb'\{(?:[^"{}\[\]]++|"[^"\\\n]*+")*+\}')
_STRUCTURE = re.compile(rb'["{}\[\],:]')
_STRING_STOP = re.compile(rb'["\\\n]')
_REST_OF_LINE = re.compile(rb"[ \t\r]*\n")


class Records:
    """An incremental splitter of UTF-8, -16 or -32 input into records in UTF-8.

    Each record is returned as soon as it is complete. One of more than `longest` bytes is cut
    short, though it stays long enough for the decoder to refuse it.

    >>> records = Records(100)
    >>> records.take(b'[{"a": 1}, {"b"'), records.take(b': 2}]\\nc'), records.take(b"")
    ([b'{"a": 1}'], [b'{"b": 2}'], [b'c'])
    """

    def __init__(self, longest: int) -> None:
        self._kept = longest + len(b"\r\n")
        self._text = _Utf8()
        self._unfinished = b""
        self._array: _Array | None = None
        self._after_array = False

    def take(self, chunk: bytes) -> list[bytes | RecordError]:
        """Return the records that `chunk` completes. An empty chunk marks the end of the input.

        If the input ends between two elements of an array, the last item is a RecordError.
        """
        found: list[bytes | RecordError] = []
        text, self._unfinished = self._unfinished + self._text.take(chunk), b""
        at = 0
        while at < len(text):
            if self._array is None:
                at = self._take_lines(text, at, found, is_last=not chunk)
            elif (end := self._array.take(text, at, found)) is None:
                break
            else:
                at, self._array, self._after_array = end, None, True
        if not chunk and self._array is not None:
            cause = "the input ends within a JSON array, so records may be missing"
            found.append(self._array.element or RecordError(MALFORMED, "record", cause))
        return found

    def _take_lines(
        self, text: bytes, at: int, found: list[bytes | RecordError], is_last: bool
    ) -> int:
        """Add the lines up to the next array to `found`, and return the position to go on from."""
        if self._after_array:  # the end of the array's own line is no empty record
            if blank := _REST_OF_LINE.match(text, at):
                at = blank.end()
            elif text.startswith(b"[", at):
                self._array = _Array(self._kept)
                return at + 1
            elif not text[at:].strip():
                return len(text)
            self._after_array = False
        array = _ARRAY.search(text, at) if text.find(b"[", at) >= 0 else None
        is_undecided = array is not None and array["undecided"] is not None
        if array and is_undecided and (is_last or len(text) - array.start() >= self._kept):
            array = None
        *lines, rest = text[at : array.start() if array else None].split(b"\n")
        if is_last and rest:
            lines.append(rest)
        found += [line[: self._kept].removesuffix(b"\r") for line in lines]
        if array and not is_undecided:
            self._array = _Array(self._kept)
            return array.end()
        self._unfinished = text[array.start() :] if array else rest[: self._kept]
        return len(text)


class _Utf8:
    """An incremental converter to UTF-8.

    Invalid input stays invalid, and spoils only its record.
    """

    def __init__(self) -> None:
        self._start: bytes | None = b""
        self._decoder: codecs.IncrementalDecoder | None = None

    def take(self, chunk: bytes) -> bytes:
        is_last = not chunk
        if self._start is not None:
            chunk = self._start = self._start + chunk
            if len(chunk) < DETECTION_BYTES and not is_last:
                return b""
            self._start, encoding = None, unicode_encoding(chunk)
            if not encoding.startswith("utf-8"):
                self._decoder = codecs.getincrementaldecoder(encoding)(_KEEP_INVALID)
        if self._decoder is None:
            return chunk
        return self._decoder.decode(chunk, is_last).encode(errors="surrogatepass")


def _lone_surrogate(error: UnicodeError) -> tuple[str, int]:
    """Replace undecodable bytes with a lone surrogate, which unlike U+FFFD is in no valid name."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return "\udcff", error.end


_KEEP_INVALID = "foreband.keep_invalid"
codecs.register_error(_KEEP_INVALID, _lone_surrogate)


class _Array:
    """A scanner that finds where the elements of one JSON array end, without parsing them."""

    def __init__(self, kept: int) -> None:
        self._kept = kept
        self.element = b""
        """The bytes of the current element that have arrived so far."""
        self._open = bytearray()
        self._last_mark = b""
        self._in_string = self._escaped = False

    def take(self, text: bytes, at: int, found: list[bytes | RecordError]) -> int | None:
        """Add the elements from `at` on to `found`. Return where the array ends, if it does."""
        while at < len(text):
            if not self.element:
                at = between.end() if (between := _BETWEEN_ELEMENTS.match(text, at)) else at
                if text.startswith(b"]", at):
                    return at + 1
                if flat := _FLAT_OBJECT.match(text, at):
                    found.append(flat[0][: self._kept])
                    at = flat.end()
                    continue
            end = self._end_of_element(text, at)
            self.element = (self.element + text[at:end])[: self._kept]
            if end is None:
                break
            found.append(self.element)
            self.element, self._last_mark, self._in_string, at = b"", b"", False, end
            self._open.clear()
        return None

    def _end_of_element(self, text: bytes, at: int) -> int | None:
        """Return where the current element ends, or None if it runs on into the next chunk.

        A damaged element ends where the next object starts, so that no other is lost with it.
        """
        start = at
        while at < len(text):
            if self._escaped:
                self._escaped, at = False, at + 1
                continue
            stop = (_STRING_STOP if self._in_string else _STRUCTURE).search(text, at)
            if stop is None:
                break
            mark, at = stop[0], stop.end()
            if mark == b"\n":
                return at
            if mark == b"\\":
                self._escaped = True
            elif mark == b'"':
                self._in_string = not self._in_string
            elif mark in b"{[":
                is_first = not self.element and stop.start() == start
                is_value = self._last_mark == b":" or self._open.endswith(b"[")
                if mark == b"{" and not (is_first or is_value):
                    return stop.start()
                if len(self._open) < self._kept:
                    self._open += mark
            elif not self._open:
                if mark in b",]":
                    return stop.start()
            elif mark in b"}]":
                self._open.pop()
                if not self._open:
                    return at
            self._last_mark = mark
        return None
