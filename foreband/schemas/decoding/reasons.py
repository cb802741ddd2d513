"""The reasons for which a record is refused, and a safe way to quote it in the message."""

MALFORMED = "malformed"
OVER_LIMIT = "over_limit"
MISSING_FIELD = "missing_field"
BAD_NAME = "bad_name"
BAD_TIME = "bad_time"
BAD_VALUE = "bad_value"
REASONS = (MALFORMED, OVER_LIMIT, MISSING_FIELD, BAD_NAME, BAD_TIME, BAD_VALUE)

_EXCERPT_LENGTH = 48


def excerpt(found: object) -> str:
    r"""Return a short quotation of some input, escaped so that it stays on one printable line.

    >>> print(excerpt("two\nlines"), excerpt([1, 2]), excerpt(True))
    'two\nlines' a list true
    """
    if isinstance(found, dict | list):
        return "an object" if isinstance(found, dict) else "a list"
    if found is None or isinstance(found, bool):
        return "null" if found is None else str(found).lower()
    text = repr(found[:_EXCERPT_LENGTH] if isinstance(found, str | bytes) else found)
    return text if len(text) <= _EXCERPT_LENGTH else f"{text[:_EXCERPT_LENGTH]}..."
